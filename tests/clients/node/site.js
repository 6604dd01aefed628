// An Express site with its sessions at the URL given, and a browser that uses it.
import assert from "node:assert/strict";
import { once } from "node:events";
import { RedisStore } from "connect-redis";
import express from "express";
import session from "express-session";
import Redis from "ioredis";
import { createClient } from "redis";

const url = process.argv[2];
const client = await createClient({ url }).connect();
const store = new RedisStore({ client });

const app = express();
app.use(session({ store, secret: "only for this test", resave: false, saveUninitialized: true }));
app.get("/login/:id", (request, response) => {
  request.session.passport = { user: Number(request.params.id) };
  response.json(request.session.passport.user);
});
app.get("/", (request, response) => response.json(request.session.passport?.user ?? null));
const server = app.listen(0, "127.0.0.1");
await once(server, "listening");

function browser() {
  let cookie = "";
  return async (path) => {
    const response = await fetch(`http://127.0.0.1:${server.address().port}${path}`, { headers: { cookie } });
    cookie = response.headers.get("set-cookie")?.split(";")[0] ?? cookie;
    return response.json();
  };
}

const [laptop, phone, neighbour] = [browser(), browser(), browser()];
assert.equal(await laptop("/"), null);
await laptop("/login/42");
await phone("/login/42");
await neighbour("/login/7");
assert.deepEqual([await laptop("/"), await phone("/"), await store.length()], [42, 42, 3]);

const receipt = JSON.parse(await client.sendCommand(["GDPR.ERASE", "42"]));
assert.equal(receipt.erased, 2);
assert.deepEqual([await laptop("/"), await phone("/"), await neighbour("/")], [null, null, 7]);

assert.deepEqual(await client.multi().set("session:n", "1").incr("session:n").exec(), ["OK", 2]);
const ioredis = new Redis(url);
assert.deepEqual(await ioredis.pipeline().incr("session:n").del("session:n").exec(), [[null, 3], [null, 1]]);

await Promise.all([ioredis.quit(), client.close()]);
server.close();
server.closeAllConnections();
console.log("passed");
