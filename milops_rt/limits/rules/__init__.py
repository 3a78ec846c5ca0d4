"""The rules that a site runs under, one to a file. `catalogue` lists them."""
