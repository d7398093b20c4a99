"""From the user's table and formula to a design matrix, refusing columns that look mistaken."""
