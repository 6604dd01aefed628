"""A Django site with Celery that knows nothing of gdpruler. Its cache, sessions and broker are at REDIS_URL.

`fill` signs up 40 people and prints their session ids. `who ID…` prints whom each session signs in.
`work` runs a worker, whose tasks each leave a file.
"""

import os
import sys
from pathlib import Path

import django
from celery import Celery
from django.conf import settings

URL = os.environ["REDIS_URL"]
settings.configure(
    SECRET_KEY="only for this test",
    ALLOWED_HOSTS=["testserver"],
    ROOT_URLCONF=__name__,
    INSTALLED_APPS=["django.contrib.auth", "django.contrib.contenttypes"],
    DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": "site.sqlite"}},
    MIDDLEWARE=[
        "django.contrib.sessions.middleware.SessionMiddleware",
        "django.contrib.auth.middleware.AuthenticationMiddleware",
    ],
    PASSWORD_HASHERS=["django.contrib.auth.hashers.MD5PasswordHasher"],  # for speed
    CACHES={"default": {"BACKEND": "django.core.cache.backends.redis.RedisCache", "LOCATION": URL}},
    SESSION_ENGINE="django.contrib.sessions.backends.cache",
)
django.setup()

from django.contrib.auth import get_user_model, login  # noqa: E402
from django.core.cache import cache  # noqa: E402
from django.core.management import call_command  # noqa: E402
from django.http import HttpResponse  # noqa: E402
from django.test import Client  # noqa: E402
from django.urls import path  # noqa: E402

app = Celery("shop", broker=URL)
User = get_user_model()


@app.task(name="shop.tasks.send_welcome")
def send_welcome(user):
    Path(f"welcome-{user}.ran").touch()


@app.task(name="shop.tasks.build_statement")
def build_statement(*, user_id):
    Path(f"statement-{user_id}.ran").touch()


@app.task(name="shop.tasks.ship_order")
def ship_order(number):
    Path(f"order-{number}.ran").touch()


def sign_up(request, name):
    user = User.objects.create_user(name, f"{name}@example.org", f"{name}'s password", first_name="Людмила")
    login(request, user)
    request.session["city"] = "Köln"
    cache.set(f"user:{user.pk}", user, None)
    cache.set("newsletter", list(User.objects.values_list("email", flat=True)), None)
    send_welcome.delay(user.pk)
    build_statement.delay(user_id=user.pk)
    ship_order.delay(user.pk)  # an order that happens to have the same number
    return HttpResponse()


def who(request):
    return HttpResponse(request.user.pk or "nobody")


urlpatterns = [path("", who), path("sign-up/<name>", sign_up)]

if sys.argv[1] == "fill":
    call_command("migrate", verbosity=0)
    for number in range(1, 41):
        print(Client().get(f"/sign-up/person{number}").cookies["sessionid"].value)
elif sys.argv[1] == "who":
    for session in sys.argv[2:]:
        print(Client(headers={"cookie": f"sessionid={session}"}).get("/").text)
else:
    app.worker_main(["worker", "--pool", "solo"])
