"""`python -m soapxr`."""

from soapxr._cli.arguments import main

if __name__ == "__main__":
    main(prog_name="soapxr")
