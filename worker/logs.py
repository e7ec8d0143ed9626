"""The log of the API and the workers, on standard error."""

import logging


def start_logging() -> None:
    logging.basicConfig(level=logging.WARNING, format="%(asctime)s %(levelname)s %(message)s")
    for package in ("app", "worker"):
        logging.getLogger(package).setLevel(logging.INFO)
