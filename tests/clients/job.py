"""What every queue's job does: it leaves a file, and one of them waits until the test lets it go on."""

import time
from pathlib import Path


def work(id_):
    Path(f"{id_}.ran").touch()
    while id_.endswith("_slow") and not Path("go").exists():
        time.sleep(0.02)
    return f"result of {id_}"


def send_invoice(user_id):
    Path(f"invoice-{user_id}.ran").touch()


def ship_order(number):
    Path(f"order-{number}.ran").touch()
