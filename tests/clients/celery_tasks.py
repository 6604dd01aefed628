"""A Celery application with nothing set but its URL. As a program, it sends the tasks that it is given."""

import os
import sys

from celery import Celery
from job import send_invoice, ship_order, work

app = Celery("celery_tasks", broker=os.environ["QUEUE_URL"], backend=os.environ["QUEUE_URL"])
task = app.task(work, name="work")
invoice_task = app.task(send_invoice, name="send_invoice")
order_task = app.task(ship_order, name="ship_order")

if __name__ == "__main__":
    results = [task.apply_async([id_], task_id=id_) for id_ in sys.argv[1:]]
    print("sent", flush=True)
    print(results[-1].get(timeout=120))
