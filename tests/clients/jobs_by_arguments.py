"""Sends jobs as an application does that knows nothing of gdpruler: their ids are the library's own."""

import os
import sys

from celery_tasks import invoice_task, order_task
from job import send_invoice, ship_order
from redis import Redis
from rq import Queue

if sys.argv[1] == "celery":
    invoice_task.delay(user_id=7)
    invoice_task.delay(user_id=8)
    order_task.delay(7)
else:
    queue = Queue(connection=Redis.from_url(os.environ["QUEUE_URL"]))
    queue.enqueue(send_invoice, user_id=7)
    queue.enqueue(send_invoice, user_id=8)
    queue.enqueue(ship_order, 7)
print("sent")
