"""`python -m catopt` is the command line."""

from catopt.cli import main

if __name__ == "__main__":
    main()
