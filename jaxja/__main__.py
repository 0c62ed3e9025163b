"""``python -m jaxja``."""

from jaxja.cli.main import run

if __name__ == "__main__":
    run()
