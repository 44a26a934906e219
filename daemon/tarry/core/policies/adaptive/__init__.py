"""The adaptive policy: `advice` learns from `waits` and `trials`, and `guard` keeps the bound."""
