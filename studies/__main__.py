"""`python -m chanest.studies` is the `chanest` command."""

from chanest.studies.cli import main

if __name__ == "__main__":
    main()
