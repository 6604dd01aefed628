import base64
import json
import shutil
from pathlib import Path

import pytest
import yaml

from gdpruler.policy.rules import check_rule
from gdpruler.resources.bundle import Bundle
from gdpruler.resources.credentials import hash_token
from gdpruler.resources.loading import ManifestError, load, load_all, manifest_files

SHOP = Path(__file__).parents[2] / "policies" / "shop"
TEXT = "---\n".join((SHOP / f"{name}.yaml").read_text() for name in ("store", "policy", "owners", "entities"))
DOCUMENTS = list(yaml.safe_load_all(TEXT))
CLEAN = load([SHOP], check_rule=check_rule).bundle


@pytest.fixture
def read(tmp_path):
    def read(content, name="all.yaml", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return load([tmp_path], check_rule=check_rule, **options)

    return read


@pytest.fixture
def faults(read):
    def faults(content, **options):
        with pytest.raises(ManifestError) as caught:
            read(content, **options)
        return caught.value.faults

    return faults


def member(kind, name, **spec):
    document = {"apiVersion": "gdpruler.io/v1alpha1", "kind": kind, "metadata": {"name": name}}
    return "---\n" + yaml.safe_dump(document | {"spec": {"store": "shop", **spec}})


def secret(name, **body):
    return "---\n" + yaml.safe_dump(
        {"apiVersion": "v1", "kind": "Secret", "metadata": {"name": name}, **body}
    )


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.encode("utf-16-be"),
        TEXT.encode("utf-32"),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("---\n", "---\n\ufeff"),
        f"---\n---\n# nothing\n---\n{TEXT}\n---\n",
        yaml.safe_dump({"apiVersion": "v1", "kind": "List", "items": DOCUMENTS}),
        json.dumps(DOCUMENTS, indent="\t"),
        TEXT.replace("metadata:\n", "status: {x: 1}\nmetadata:\n  resourceVersion: '7'\n  labels: {a: b}\n"),
        TEXT.replace("  retention: 90d", "  <<: {retention: 90d}"),
    ],
    ids=["bom", "utf16", "utf16-bare", "utf32", "crlf", "cat", "empty", "list", "json", "served", "merge"],
)
def test_the_way_a_file_is_saved_changes_nothing(read, content):
    assert read(content).bundle == CLEAN


def test_json_escapes_survive(read):
    documents = [*DOCUMENTS, yaml.safe_load(member("DataOwner", "zoe", id='zoë/😀"\\'))]
    text = json.dumps({"kind": "List", "items": documents}).replace("/", "\\/")
    assert read(text, "all.json").bundle.owners[-1].id == 'zoë/😀"\\'


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("retention: 90d", "retention: 90 days", "write it like 90d"),
        ("retention: 90d", "retention: 90", "has no unit"),
        ("retention: 90d", "id: 0042", "a number: put it in quotes"),
        ("retention: 90d", "id: no", "true or false: put it in quotes"),
        ("retention: 90d", "id: bob", None),
        ("retention: 90d", "objections: []", "duplicate key 'objections'"),
        ("retention: 90d", "restricted: 'no'", "must be true or false"),
        ("objections:", "objection:", "unknown field; did you mean objections?"),
        ("objections: [marketing, analytics]", "objections:", "has no value"),
        ("objections: [marketing, analytics]", "objections: marketing", "must be a list"),
        ("objections: [marketing, analytics]", "objections: [marketing analytics]", "a purpose has"),
        ("legalBasis:", "legal_basis:", "did you mean legalBasis?"),
        (
            "share: [recommender]",
            "share: [recomender]",
            "no DataProcessor recomender; did you mean recommender?",
        ),
        ("consentRequired: [marketing]", "consentRequired: [marketng]", "not among this policy's purposes"),
        ('keys: ["{owner}:*"]', "keys: [{owner}:*]", "needs quotes"),
        ('keys: ["{owner}:*"]', 'keys: ["{user}:*"]', "needs {owner}"),
        ('keys: ["{owner}:*"]', 'keys: ["{owner}*"]', "followed by a plain character"),
        ('keys: ["{owner}:*"]', 'keys: ["{owner}:{owner}"]', "at most one"),
        ("legalBasis: contract", "rules: ['read :- eq(']", "column"),
        ("legalBasis: contract", "mode: audit", "'Enforce' or 'Audit'"),
        ("kind: Regulator", "kind: Regulatr", "did you mean Regulator?"),
        ("name: shop\n", "name: Shop\n", "a name has"),
        ("name: dpa\n", "name: dpa+x\n", "a name has"),
        ("name: dpa\n", "name: 'alice'\n", "DataOwner alice has the same login name"),
        ("{name: dpa, key: token}", "{name: bob, key: 'token'}", "DataOwner bob has the same token"),
        ("  origin: shop", "\torigin: shop", "not tabs"),
    ],
)
def test_one_mistake_is_one_fault_on_its_line(faults, old, new, cause):
    [fault] = faults(TEXT.replace(old, new, 1))
    assert fault.file.endswith("all.yaml")
    if cause is None:
        assert "has the same owner id" in fault.cause
    else:
        assert cause in fault.cause
        assert fault.line == TEXT.count("\n", 0, TEXT.index(old)) + 1


def test_every_fault_is_reported_at_once(faults):
    text = TEXT.replace("365d", "365").replace("objections", "objects") + member(
        "Regulator", "x", store="shpo"
    )
    assert len(faults(text)) == 3


def test_a_legacy_code_page_is_not_guessed(faults):
    [fault] = faults(f"# a\n# café\n{TEXT}".encode("cp1252"))
    assert (fault.line, "UTF-8" in fault.cause) == (2, True)


def test_alias_expansion_and_nesting_are_bounded(faults):
    levels = ["a0: &a0 [x, x]", *(f"a{n}: &a{n} [{', '.join([f'*a{n - 1}'] * 9)}]" for n in range(1, 30))]
    assert "aliases expand" in faults("\n".join(levels))[0].cause
    assert "nest" in faults("[" * 100_000)[0].cause
    assert "no earlier anchor" in faults("a: &a [*a]")[0].cause


def test_ties_are_faults_only_where_one_key_matches_both(read, faults):
    def policy(name, pattern):
        return member("DataPolicy", name, keys=[pattern], owner={"from": "writer"}, purposes=[])

    assert len(read(TEXT + policy("a", "cart*") + policy("b", "care*")).bundle.policies) == 3
    assert "ties with" in faults(TEXT + policy("a", "cart*") + policy("b", "*.tmp"))[0].cause


def test_secrets_beside_the_manifests_resolve(read):
    asked = []
    text = TEXT + secret("alice", stringData={"token": "one"})
    text += secret("bob", data={"token": base64.b64encode(b"two\n").decode()})
    bundle = read(text, token_for=lambda name: asked.append(name) or f"made-{name}").bundle
    assert [owner.spec.credential.token_sha256 for owner in bundle.owners] == [
        hash_token("one"),
        hash_token("two"),
    ]
    assert bundle.regulators[0].spec.credential.token_sha256 == hash_token("made-dpa")
    assert sorted(asked) == ["analytics", "dpa", "recommender", "shop-api"]
    assert Bundle.model_validate_json(bundle.model_dump_json()) == bundle


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ({"stringData": {"other": "hunter2"}}, "has no key token"),
        ({"data": {"token": "hunter2!"}}, "not base64"),
        ({"stringData": {"token": " "}}, "is empty"),
    ],
)
def test_a_bad_secret_is_a_fault_that_does_not_show_it(faults, body, cause):
    [fault] = faults(TEXT + secret("alice", **body), token_for=lambda name: pytest.fail("made a token"))
    assert cause in fault.cause
    assert "hunter2" not in fault.cause


def test_folders_are_read_at_every_depth_and_other_kinds_are_noted(tmp_path):
    folder = shutil.copytree(SHOP, tmp_path / "shop")
    (folder / "people").mkdir()
    (folder / "owners.yaml").rename(folder / "people" / "owners.YML")
    (folder / "people" / "loop").symlink_to(folder)
    (folder / ".owners.yaml").write_text("{")
    (folder / "app.yaml").write_text("apiVersion: apps/v1\nkind: Deployment\n")
    loaded = load([folder, folder / "store.yaml"], check_rule=check_rule)
    assert loaded.bundle == CLEAN
    assert [notice.split(": ")[1].split(",")[0] for notice in loaded.notices] == [
        "skipped a Deployment",
        "skipped a Kustomization",
    ]
    assert len(manifest_files([folder])) == 7


def test_nothing_to_load_is_a_fault(tmp_path):
    with pytest.raises(ManifestError, match="no CompliantStore"):
        load([tmp_path], check_rule=check_rule)
    with pytest.raises(ManifestError, match=r"gone:1: cannot be read"):
        load([tmp_path / "gone"], check_rule=check_rule)


def test_several_stores_must_be_told_apart(tmp_path, read, faults):
    text = TEXT + "---\n" + TEXT.replace("name: shop\n", "name: blog\n").replace("store: shop", "store: blog")
    assert "one store" in faults(text)[0].cause
    assert read(text, store="shop").bundle == CLEAN
    assert len(load_all([tmp_path], check_rule=check_rule)) == 2


def test_the_digest_follows_specs_alone(read):
    assert read(TEXT.replace("metadata:\n", "metadata:\n  generation: 4\n")).bundle.digest == CLEAN.digest
    assert read(TEXT.replace("90d", "91d")).bundle.digest != CLEAN.digest
