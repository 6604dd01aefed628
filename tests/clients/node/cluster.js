// The shop through ioredis's cluster client. Arguments: one enforcer's port, and the folder of tokens.
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import Redis from "ioredis";

const [port, tokens] = process.argv.slice(2);
const clients = ["shop-api", "alice", "recommender", "analytics", "dpa"].map((username) => {
  const password = readFileSync(`${tokens}/${username}`, "utf8").trim();
  const options = { redisOptions: { username, password }, slotsRefreshTimeout: 30000 };
  return new Redis.Cluster([{ host: "127.0.0.1", port: Number(port) }], options);
});
const [api, alice, recommender, analytics, dpa] = clients;
const keys = Array.from({ length: 30 }, (_, number) => `alice:io${number}`);
const onEach = (request) => Promise.all(keys.map(request));

await onEach((key) => api.set(key, `of ${key}`));
assert.equal(api.nodes("master").length, 3);
assert.deepEqual(await onEach((key) => recommender.get(key)), keys.map((key) => `of ${key}`));
await onEach((key) => assert.rejects(analytics.get(key), /NOPERM objection/));

const cart = await api.multi().hset("alice:{cart}items", "book", 1).incr("alice:{cart}count").exec();
assert.deepEqual(cart, [[null, 1], [null, 1]]);
await assert.rejects(api.mget(keys), /CROSSSLOT/);

await alice.call("GDPR.CONSENT", "alice", "WITHDRAW", "recommendations");
await onEach((key) => assert.rejects(recommender.get(key), /NOPERM/));
await alice.call("GDPR.CONSENT", "alice", "GRANT", "recommendations");

assert.equal((await alice.call("GDPR.QUERY", 'query(getm("alice:io"))')).length, 60);
assert.equal(JSON.parse(await alice.call("GDPR.EXPORT", "alice")).records.length, 32);
assert.equal(JSON.parse(await alice.call("GDPR.ERASE", "alice")).erased, 32);
assert.deepEqual(await onEach((key) => api.get(key)), keys.map(() => null));

const entries = (await dpa.call("GDPR.QUERY", 'query(getLogs("alice:io7"))')).map((text) => JSON.parse(text));
assert(entries.some((entry) => entry.entity === "analytics" && entry.reason === "objection"));

clients.forEach((client) => client.disconnect());
console.log("passed");
