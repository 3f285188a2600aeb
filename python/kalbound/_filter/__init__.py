"""The filters, their methods, and the solvers on their own."""
