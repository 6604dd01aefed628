from tests.support.kube import eventually

STORE = "compliantstore/shop"


def test_an_enforcer_attests_again_and_stops_when_it_no_longer_qualifies(new_shop):
    shop = new_shop(
        "reattest", engine="rocksdb", confidential={"tee": "simulated", "reattestEvery": "5s"}
    ).open()
    shop.ask("shop-api", "SET", "alice:note", "kept")
    eventually(lambda: shop.kubectl("logs", "shop-0").count("attested to the operator") >= 3)
    assert shop.ask("alice", "GET", "alice:note", keep="open") == "kept"
    pod = shop.get("pod/shop-0")["metadata"]["uid"]

    floor = {"product": "Milan", "bootloader": 0, "tee": 0, "snp": 255, "microcode": 0}
    shop.patch(STORE, confidential={"minTcb": [floor]})
    assert "tcb: expected reported snp at least 255" in shop.reaches(STORE, "Stalled", "AttestationRefused")
    eventually(lambda: "refuses this enforcer" in shop.ask("alice", "GET", "alice:note", keep="open"))

    shop.patch(STORE, confidential={"minTcb": None})
    eventually(lambda: shop.ask("alice", "GET", "alice:note", keep="open") == "kept")
    assert shop.get("pod/shop-0")["metadata"]["uid"] == pod
    shop.ready(STORE)
