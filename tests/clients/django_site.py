"""A Django site with its cache and sessions at the URL given. Run as its own process."""

import json
import runpy
import sys

import django
import redis
from django.conf import settings

URL, CLAIM = sys.argv[1:]
settings.configure(
    SECRET_KEY="only for this test",
    ALLOWED_HOSTS=["testserver"],
    ROOT_URLCONF=__name__,
    INSTALLED_APPS=["django.contrib.auth", "django.contrib.contenttypes"],
    DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": ":memory:"}},
    MIDDLEWARE=[
        "django.contrib.sessions.middleware.SessionMiddleware",
        "django.contrib.auth.middleware.AuthenticationMiddleware",
    ],
    CACHES={"default": {"BACKEND": "django.core.cache.backends.redis.RedisCache", "LOCATION": URL}},
    SESSION_ENGINE="django.contrib.sessions.backends.cache",
)
django.setup()

from django.contrib.auth import get_user_model, login, user_logged_in  # noqa: E402
from django.core.cache import cache  # noqa: E402
from django.core.management import call_command  # noqa: E402
from django.http import JsonResponse  # noqa: E402
from django.test import Client  # noqa: E402
from django.urls import path  # noqa: E402

client = redis.Redis.from_url(URL)
claim = runpy.run_path(CLAIM)["claim"]


def visit(request):
    request.session["visits"] = request.session.get("visits", 0) + 1
    return JsonResponse([request.user.username, request.session["visits"]], safe=False)


def log_in(request, name):
    login(request, get_user_model().objects.get_or_create(username=name)[0])
    return visit(request)


def claim_session(request, user, **kwargs):
    claim(client, cache.make_key(request.session.cache_key), str(user.pk))


urlpatterns = [path("", visit), path("login/<name>", log_in)]


def check_cache():
    cache.set("page", {"title": "Home"}, 100)
    assert cache.get("page") == {"title": "Home"} and not cache.add("page", "other")
    cache.set_many({"a": 1, "b": 2})
    assert cache.incr("a", 4) == 5 and cache.get_many(["a", "b", "c"]) == {"a": 5, "b": 2}
    assert cache.touch("a", None) and cache.delete("b") and not cache.has_key("b")
    cache.clear()
    assert cache.get("a") is None


def erase(name):
    return json.loads(client.execute_command("GDPR.ERASE", get_user_model().objects.get(username=name).pk))


def check_sessions():
    bo, ann, cy = Client(), Client(), Client()
    assert [bo.get(page).json() for page in ("/", "/login/bo", "/")] == [["", 1], ["bo", 2], ["bo", 3]]
    assert [ann.get(page).json() for page in ("/", "/login/ann", "/")] == [["", 1], ["ann", 2], ["ann", 3]]
    cache.set("profile", get_user_model().objects.get(username="ann"))
    receipt = erase("ann")
    assert (receipt["erased"], receipt["caveats"]) == (2, [])
    assert ann.get("/").json() == ["", 1] and cache.get("profile") is None

    user_logged_in.connect(claim_session)
    assert [cy.get(page).json() for page in ("/login/cy", "/")] == [["cy", 1], ["cy", 2]]
    assert erase("cy")["erased"] == 1 and cy.get("/").json() == ["", 1]
    assert bo.get("/").json() == ["bo", 4]


call_command("migrate", verbosity=0)
check_cache()
check_sessions()
print("passed")
