"""Lists the best structures, and proves that none is missing. docs/best-fits.md has the method."""
