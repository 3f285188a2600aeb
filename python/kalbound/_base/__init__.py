"""What every other part uses: errors, results, value objects and their storage."""
