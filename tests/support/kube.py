"""A real cluster for the end-to-end tests, through kubectl and helm as a user would."""

import base64
import functools
import json
import os
import secrets
import subprocess
import sys
import time
from pathlib import Path

import pytest
import yaml

from tests.support.guides import blocks_in, page_text, section

ROOT = Path(__file__).parents[2]
IMAGE = "gdpruler:dev"
OPERATOR = ("--namespace=gdpruler", "deployment/gdpruler-operator")
DISPOSABLE = "gdpruler.io/disposable"


class Failed(AssertionError):
    pass


def run(*command, stdin=None, **options):
    result = subprocess.run(command, input=stdin, capture_output=True, text=True, cwd=ROOT, **options)
    if result.returncode:
        raise Failed(f"{' '.join(map(str, command))[:300]}\n{result.stdout[-3000:]}{result.stderr[-3000:]}")
    return result.stdout


def eventually(probe, seconds=60):
    """Waits for `probe` to return something true, with no failed assertion."""
    deadline = time.monotonic() + seconds
    pause = 0.25
    while True:
        try:
            result = probe()
            assert result, f"still {result!r} after {seconds} s"
            return result
        except (AssertionError, LookupError):
            if time.monotonic() > deadline:
                raise
        time.sleep(pause)
        # Most probes start kubectl, and so take CPU from what they wait for.
        pause = min(pause * 1.5, 1.5)


def require_disposable():
    labels = json.loads(run("kubectl", "get", "namespace", "kube-system", "-o=json"))["metadata"]["labels"]
    if labels.get(DISPOSABLE) != "true":
        raise Failed(
            "these tests install and remove the operator, and this cluster is not marked as disposable. "
            f"If it is: kubectl label namespace kube-system {DISPOSABLE}=true"
        )


def provided(variable, what):
    if variable not in os.environ:
        pytest.skip(f"{variable} does not name {what}: see .ci/e2e")
    return os.environ[variable]


def leader():
    return run("kubectl", "get", "lease/gdpruler-operator", OPERATOR[0], "-o=jsonpath={.spec.holderIdentity}")


def quick_start():
    """The shell blocks that install the operator, apply the shop, and ask it."""
    page = page_text("how-to/install.md")
    steps = ("Install the operator", "Create a store", "Send it requests")
    return [blocks_in(section(page, step), "sh")[0] for step in steps]


class Installation:
    """The operator's Helm release. Installing takes long, so it is done only when a test needs it."""

    def __init__(self):
        self.is_ready = False  # whether this checkout's operator serves every namespace

    def ensure(self):
        if not self.is_ready:
            self.remove()
            self.install()

    def remove(self):
        self.is_ready = False
        run("helm", "uninstall", "gdpruler", "--namespace=gdpruler", "--ignore-not-found", "--wait")

    def install(self, *values):
        self._helm("install", values)
        self.is_ready = not values

    def upgrade(self, *values):
        """Upgrade to the quick start's values and these, which must leave the operator fit for any test."""
        self._helm("upgrade", values)
        self.is_ready = True

    @staticmethod
    def _helm(verb, values):
        command = quick_start()[0].replace("helm install", f"helm {verb}").rstrip()
        run("bash", "-ec", " ".join([command, *(f"--set {value}" for value in values)]))


installation = Installation()


def scale_operator(replicas):
    run("kubectl", "scale", *OPERATOR, f"--replicas={replicas}")
    if replicas:
        run("kubectl", "rollout", "status", *OPERATOR, "--timeout=2m")
    else:
        eventually(lambda: not run("kubectl", "get", "pods", OPERATOR[0], "-o=name"))


def resource(kind, name, **spec):
    return {"apiVersion": "gdpruler.io/v1alpha1", "kind": kind, "metadata": {"name": name}, "spec": spec}


def secret(name, **content):
    return {"apiVersion": "v1", "kind": "Secret", "metadata": {"name": name}, "stringData": content}


@functools.cache
def _shop_yaml():
    return run("kubectl", "kustomize", "policies/shop")


def condition(body, name):
    return {each["type"]: each for each in body["status"].get("conditions", [])}[name]


class Namespace:
    def __init__(self, prefix, level="restricted"):
        self.name = f"e2e-{prefix}-{secrets.token_hex(2)}"
        labels = {"pod-security.kubernetes.io/enforce": level}
        self.apply(
            {"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": self.name, "labels": labels}}
        )

    def kubectl(self, *arguments, **options):
        return run("kubectl", f"--namespace={self.name}", *arguments, **options)

    def apply(self, *documents):
        self.kubectl("apply", "-f", "-", stdin=yaml.safe_dump_all(documents))

    def get(self, *what):
        return json.loads(self.kubectl("get", *what, "-o=json"))

    def patch(self, what, **spec):
        self.kubectl("patch", what, "--type=merge", "-p", json.dumps({"spec": spec}))

    def secret(self, name, **content):
        self.apply(secret(name, **content))

    def token(self, name):
        return base64.b64decode(self.get(f"secret/{name}")["data"]["token"]).decode()

    def ready(self, *what, seconds=180):
        try:
            self.kubectl(
                "wait", "--for=condition=Ready", f"--timeout={seconds}s", *(what or ("gdpr", "--all"))
            )
        except Failed as failure:
            raise Failed(f"{failure}\n{self.kubectl('get', 'gdpr,pods', '-o=wide')[-6000:]}") from None

    def reaches(self, what, name, reason, seconds=90):
        """Waits for a condition to be true of the present generation, and returns its message."""

        def probe():
            body = self.get(what)
            found = condition(body, name)
            assert (found["status"], found["reason"]) == ("True", reason), found
            assert body["status"]["observedGeneration"] == body["metadata"]["generation"]
            return found["message"]

        return eventually(probe, seconds)

    def events(self, reason):
        return [
            event["message"] for event in self.get("events", f"--field-selector=reason={reason}")["items"]
        ]

    def environment(self, folder):
        """For commands that are run as written, in the current namespace."""
        config = Path(folder, "kubeconfig")
        config.write_text(run("kubectl", "config", "view", "--flatten", "--minify"))
        environment = {**os.environ, "KUBECONFIG": str(config)}
        run("kubectl", "config", "set-context", "--current", f"--namespace={self.name}", env=environment)
        return environment

    def delete(self):
        if not os.environ.get("E2E_KEEP"):
            run("kubectl", "delete", "namespace", self.name, "--wait=false", "--ignore-not-found")


def restricted_pod(name, image, command, **container):
    context = {"allowPrivilegeEscalation": False, "capabilities": {"drop": ["ALL"]}}
    return {
        "apiVersion": "v1",
        "kind": "Pod",
        "metadata": {"name": name, "labels": {"app": name}},
        "spec": {
            "terminationGracePeriodSeconds": 1,
            "securityContext": {
                "runAsNonRoot": True,
                "runAsUser": 999,
                "seccompProfile": {"type": "RuntimeDefault"},
            },
            "containers": [
                {"name": name, "image": image, "command": command, "securityContext": context, **container}
            ],
        },
    }


class Agent:
    """Calls the functions of tests/e2e/client_agent.py, in a pod."""

    def __init__(self, namespace):
        namespace.apply(restricted_pod("agent", IMAGE, ["sleep", "infinity"]))
        namespace.ready("pod/agent")
        source = (ROOT / "tests/e2e/client_agent.py").read_text()
        command = [
            "kubectl",
            f"--namespace={namespace.name}",
            "exec",
            "-i",
            "agent",
            "--",
            "python",
            "-c",
            source,
        ]
        self._process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)

    def __getattr__(self, function):
        def call(*arguments, **options):
            print(json.dumps([function, arguments, options]), file=self._process.stdin, flush=True)
            answer = json.loads(self._process.stdout.readline())
            assert "error" not in answer, answer["error"]
            return answer["result"]

        return call

    def close(self):
        self._process.terminate()
        self._process.communicate()


class Shop(Namespace):
    """policies/shop in a namespace of its own, with further fields for its store."""

    ENTITIES = ("alice", "bob", "shop-api", "recommender", "analytics", "dpa")

    def __init__(self, prefix, agent, **store):
        super().__init__(prefix)
        self.agent = agent
        self.host, self.ca = f"shop.{self.name}.svc", f"/tmp/{self.name}.crt"
        self.tokens = {name: secrets.token_hex(24) for name in self.ENTITIES}
        self.apply(*(secret(name, token=token) for name, token in self.tokens.items()))
        documents = yaml.safe_load_all(_shop_yaml())
        self.manifests = {f"{each['kind']}/{each['metadata']['name']}".lower(): each for each in documents}
        self.manifests["compliantstore/shop"]["spec"] |= store
        self.options = {}

    def status(self):
        return json.loads(self.ask("dpa", "GDPR.STATUS"))

    def open(self):
        self.apply(*self.manifests.values())
        return self.serving()

    def serving(self):
        self.ready()
        self.agent.write(self.ca, self.get("configmap/shop-ca")["data"]["ca.crt"])
        eventually(lambda: "Error" not in str(self.ask("dpa", "PING")))
        return self

    def target(self, user):
        credential = {"username": user, "password": self.tokens[user]} if user else {}
        return {"host": self.host, "ssl_ca_certs": self.ca, **credential, **self.options}

    def ask(self, user, *arguments, keep=None):
        return self.agent.command(self.target(user), arguments, keep and f"{self.name}/{keep}")

    def edit(self, what, **spec):
        """As `kubectl apply` of the manifest with these fields changed. With none, it is put back."""
        manifest = self.manifests[what]
        self.apply({**manifest, "spec": manifest["spec"] | spec})

    def replace_pod(self, name="shop-0", *options):
        old = self.get(f"pod/{name}")["metadata"]["uid"]
        self.kubectl("delete", "pod", name, *options)
        eventually(lambda: self.get(f"pod/{name}")["metadata"]["uid"] != old)

    def verify_log(self, folder, pod="shop-0"):
        """Against the witness, with the steps in docs/how-to/troubleshoot.md."""
        eventually(lambda: self.get("configmap/shop-witness")["data"][f"{pod}.checkpoint"])
        witness, folder = self.get("configmap/shop-witness")["data"], Path(folder, pod)
        folder.mkdir()
        (folder / "audit.pub").write_text(witness["audit.pub"])
        (folder / "witnessed").write_text(witness[f"{pod}.checkpoint"])
        self.kubectl("cp", f"{pod}:/audit/log", folder / "log")
        options = ("--key", folder / "audit.pub", "--checkpoint", folder / "witnessed")
        run(sys.executable, "-m", "gdpruler", "audit", "verify", folder / "log", *options)
