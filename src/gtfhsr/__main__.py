import sys

from gtfhsr.cli import program

if __name__ == "__main__":
    sys.exit(program())
