"""Models as people write them, and the ways to run them. test_catalogue.py has the laws.

A new model is one entry in models.py, and a new filter or option one entry in choices.py.
"""
