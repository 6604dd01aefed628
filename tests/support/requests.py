"""Random requests for every command that touches keys, from a template of its syntax.

In a template, a lower-case word is a kind of argument, an upper-case word stands for itself, `a|b` is a
choice, `a,b` a sequence, a trailing `?` makes it optional and a trailing `+` repeats it.
"""

import xxhash

from tests.support.field_requests import FIELD_SYNTAX

_LIMIT = "LIMIT,index,index?"
_COMBINE = "2 zset|set zset WEIGHTS,score,score? AGGREGATE,SUM|AGGREGATE,MIN|AGGREGATE,MAX?"
_TTL = "EX,ttl|PX,millis|EXAT,when|PXAT,whenms"
_FIELDS = "GET,width,bit|SET,width,bit,int|INCRBY,width,bit,int|OVERFLOW,SAT|OVERFLOW,FAIL|OVERFLOW,WRAP+"
_SCAN = "0 MATCH,glob? COUNT,100000"
_TRIM = "MAXLEN,count|MAXLEN,=,count|MAXLEN,~,count|MINID,id|MINID,~,id,LIMIT,count"
_REFERENCES = "KEEPREF|DELREF|ACKED?"
_DELETED = f"{_REFERENCES} IDS,1,id|IDS,2,id,id|IDS,3,id,id,id"
_COMPARISON = "IFEQ,value|IFNE,value|IFDEQ,digest|IFDNE,digest"
_FOUND = "ASC|DESC|ASC,COUNT,some|DESC,COUNT,some WITHDIST? WITHHASH? WITHCOORD?"
_AREA = "FROMMEMBER,member|FROMLONLAT,longitude,latitude BYRADIUS,reach,unit|BYBOX,reach,reach,unit"

_SYNTAX = {
    "append getset setnx": "string value",
    "decr digest incr get getdel strlen": "string",
    "delex": f"string {_COMPARISON}?",
    "decrby incrby": "string int",
    "incrbyfloat": "string float",
    "getex": f"string {_TTL}|PERSIST?",
    "getrange substr": "string index index",
    "lcs": "string string LEN|IDX? MINMATCHLEN,count? WITHMATCHLEN?",
    "mget": "string|key+",
    "mset msetnx": "string,value+",
    "msetex": f"1,string,value|2,string,value,key,value NX|XX? {_TTL}|KEEPTTL?",
    "psetex": "string millis value",
    "setex": "string ttl value",
    "set": f"string value NX|XX|NX|XX|{_COMPARISON}? GET? {_TTL}|KEEPTTL?",
    "setrange": "string count value",
    "bitcount": "string index,index|index,index,BIT|index,index,BYTE?",
    "bitfield": f"string {_FIELDS}",
    "bitfield_ro": "string GET,width,bit+",
    "bitop": "AND|OR|XOR|NOT|DIFF|DIFF1|ANDOR|ONE string string+",
    "bitpos": "string 0|1 index|index,index|index,index,BIT?",
    "getbit": "string bit",
    "setbit": "string bit 0|1",
    "hdel hmget": "hash member+",
    "hexists hget hstrlen": "hash member",
    "hgetall hkeys hlen hvals": "hash",
    "hincrby": "hash member int",
    "hincrbyfloat": "hash member float",
    "hset hmset": "hash member,value+",
    "hsetnx": "hash member value",
    "hrandfield": "hash index|index,WITHVALUES?",
    "hscan": f"hash {_SCAN} NOVALUES?",
    **FIELD_SYNTAX,
    "sadd srem smismember": "set member+",
    "scard smembers": "set",
    "sdiff sinter sunion": "set+",
    "sdiffstore sinterstore sunionstore": "set set+",
    "sintercard": "2 set set LIMIT,count?",
    "sismember": "set member",
    "smove": "set set member",
    "spop": "set count?",
    "srandmember": "set index?",
    "sscan": f"set {_SCAN}",
    "blmove": "list list LEFT|RIGHT LEFT|RIGHT wait",
    "blmpop": "wait 2 list list LEFT|RIGHT COUNT,count?",
    "blpop brpop": "list+ wait",
    "brpoplpush": "list list wait",
    "lindex": "list index",
    "linsert": "list BEFORE|AFTER member member",
    "llen": "list",
    "lmove": "list list LEFT|RIGHT LEFT|RIGHT",
    "lmpop": "2 list list LEFT|RIGHT COUNT,count?",
    "lpop rpop": "list count?",
    "lpos": "list member RANK,index? COUNT,count? MAXLEN,count?",
    "lpush rpush lpushx rpushx": "list member+",
    "lrange ltrim": "list index index",
    "lrem lset": "list index member",
    "rpoplpush": "list list",
    "bzmpop": "wait 2 zset zset MIN|MAX COUNT,count?",
    "bzpopmax bzpopmin": "zset+ wait",
    "zadd": "zset NX|XX? GT|LT? CH|INCR? score,member+",
    "zcard": "zset",
    "zcount zremrangebyscore": "zset bound bound",
    "zdiff": "2 zset zset|set WITHSCORES?",
    "zdiffstore": "zset 2 zset|set zset",
    "zincrby": "zset score member",
    "zinter zunion": f"{_COMBINE} WITHSCORES?",
    "zintercard": "2 zset zset|set LIMIT,count?",
    "zinterstore zunionstore": f"zset {_COMBINE}",
    "zlexcount zremrangebylex": "words lex lex",
    "zmpop": "2 zset zset MIN|MAX COUNT,count?",
    "zmscore zrem": "zset member+",
    "zpopmax zpopmin": "zset count?",
    "zrandmember": "zset index|index,WITHSCORES?",
    "zrange": f"zset,index,index|zset,bound,bound,BYSCORE|words,lex,lex,BYLEX REV? {_LIMIT} WITHSCORES?",
    "zrangebylex zrevrangebylex": f"words lex lex {_LIMIT}",
    "zrangebyscore zrevrangebyscore": f"zset bound bound WITHSCORES? {_LIMIT}",
    "zrangestore": f"zset zset,index,index|zset,bound,bound,BYSCORE|words,lex,lex,BYLEX REV? {_LIMIT}",
    "zrank zrevrank": "zset member WITHSCORE?",
    "zscore": "zset member",
    "zremrangebyrank": "zset index index",
    "zrevrange": "zset index index WITHSCORES?",
    "zscan": f"zset {_SCAN}",
    "xack": "stream group id+",
    "xackdel": f"stream group {_DELETED}",
    "xadd": f"stream NOMKSTREAM? {_REFERENCES} {_TRIM}? newid member,value+",
    "xautoclaim": "stream group consumer idle from COUNT,count? JUSTID?",
    "xclaim": "stream group consumer idle id+ IDLE,millis? RETRYCOUNT,count? FORCE? JUSTID? LASTID,id?",
    "xdel": "stream id+",
    "xdelex": f"stream {_DELETED}",
    "xgroup": "CREATE,stream,group,position|CREATE,stream,group,position,MKSTREAM,ENTRIESREAD,index"
    "|SETID,stream,group,position|DESTROY,stream,group|CREATECONSUMER,stream,group,consumer"
    "|DELCONSUMER,stream,group,consumer",
    "xinfo": "STREAM,stream|STREAM,stream,FULL|STREAM,stream,FULL,COUNT,index|GROUPS,stream"
    "|CONSUMERS,stream,group",
    "xlen": "stream",
    "xpending": "stream group from,to,count|IDLE,idle,from,to,count|from,to,count,consumer?",
    "xrange": "stream from to COUNT,count?",
    "xread": "COUNT,count? BLOCK,1? STREAMS stream,since|stream,stream,since,since",
    "xreadgroup": "GROUP group consumer COUNT,count? CLAIM,idle? NOACK?"
    " STREAMS stream,after|stream,stream,after,after",
    "xrevrange": "stream to from COUNT,count?",
    "xsetid": "stream id|9-9 ENTRIESADDED,bit? MAXDELETEDID,id?",
    "xtrim": f"stream {_TRIM} {_REFERENCES}",
    "geoadd": "geo NX|XX? CH? longitude,latitude,member+",
    "geodist": "geo member member unit?",
    "geohash geopos": "geo member+",
    "georadius": f"geo longitude latitude reach unit {_FOUND} STORE,geo?",
    "georadius_ro": f"geo longitude latitude reach unit {_FOUND}",
    "georadiusbymember": f"geo member reach unit {_FOUND} STORE,geo?",
    "georadiusbymember_ro": f"geo member reach unit {_FOUND}",
    "geosearch": f"geo {_AREA} {_FOUND}",
    "geosearchstore": f"geo geo {_AREA} COUNT,some?",
    "pfadd": "hll value+",
    "pfcount": "hll+",
    "pfmerge": "hll hll+",
    "copy": "key key DB,db? REPLACE?",
    "del unlink": "key",
    "exists touch": "key+",
    "expire": "key ttl NX|XX? GT|LT?",
    "expireat": "key when NX|XX? GT|LT?",
    "pexpire": "key millis NX|XX?",
    "pexpireat": "key whenms NX|XX? GT|LT?",
    "expiretime pexpiretime persist pttl ttl type": "key",
    "keys": "glob",
    "move": "key db",
    "randomkey dbsize time": "",
    "rename renamenx": "key key",
    "scan": f"{_SCAN} TYPE,STRING|TYPE,ZSET?",
    "sort": f"list|set|zset {_LIMIT} GET,#? ASC|DESC? ALPHA? STORE,list?",
    "sort_ro": f"list|zset BY,NOSORT|BY,lookup? {_LIMIT} GET,lookup|GET,#? ASC|DESC?",
    "echo": "value",
    "ping": "value?",
}
TEMPLATES = {name: template for names, template in _SYNTAX.items() for name in names.split()}

KEYS = {
    kind: [f"{kind}:{number}" for number in range(3)]
    for kind in ("string", "hash", "set", "list", "zset", "stream")
}
# Redis defines what these commands give only for values that they have made, so no other command gets these.
OWN_KEYS = {"words": ["words"], "geo": ["geo:0", "geo:1"], "hll": ["hll:0", "hll:1"]}
_IDS = ["0", "1-1", "1-2", "2", "2-1", "3-1", "3-2", "5-0", "5-1"]
MEMBERS = ["a", "b", "c", "dd", "", "1", "2", "-7", "10", "2.5", b"\xff\r\n"]
_INT64 = [2**63 - 1, -(2**63)]
_DIGESTS = [xxhash.xxh3_64_hexdigest(value) for value in (b"a", b"b", b"c", b"", b"1", b"hello world")]
POOLS = {
    **KEYS,
    "key": [key for keys in KEYS.values() for key in keys],
    **OWN_KEYS,
    "member": MEMBERS,
    "value": [*MEMBERS, "hello world", "ohmytext", "mynewtext", "1e3", " 1", "007", b"\0\0", *_INT64],
    "digest": [*_DIGESTS, *map(str.upper, _DIGESTS[:3]), "0123456789abcdef"],
    "int": [0, 1, -1, 5, 100, -200, 70000, *_INT64],
    "float": ["0.1", "-2.5", "1e3", "3", "1e-20", "1.23456789012345678901e15", "inf", "0x1p-2", "1e400"],
    "score": [0, 1, 2, -1, "1.5", "0.1", "1e19", "inf", "-inf", "3e-5"],
    "bound": [0, 1, "(1", 2, "(2", "-inf", "+inf", "-inf", "+inf", "(0.1", "(inf", "("],
    "lex": ["-", "+", "-", "+", "[a", "(a", "[c", "(dd", "[", "(1"],
    "index": [0, 0, 1, 2, 3, -1, -1, -2, -4, 9, 50, -50],
    "count": [0, 1, 1, 2, 3, 20],
    "bit": [0, 1, 7, 8, 13, 100],
    "width": ["u1", "u8", "i8", "i5", "u63", "i64", "u64"],
    "ttl": [100_000, 200_000, 300_000, 0, -1],
    "millis": [400_000_000, 500_000_000, 0],
    "when": [4_000_000_000, 4_100_000_000, 1],
    "whenms": [4_000_000_000_123, 4_200_000_000_999, 1],
    "id": _IDS,
    "newid": ["0-0", "0-*", "2-5", "5-*", "5-*", "5-*", "7", "9-*", "9-*", "9-*"],
    "from": ["-", "-", "-", "(1-1", "(0", *_IDS],
    "to": ["+", "+", "+", "+", "(3-1", "(0-0", *_IDS],
    "position": ["$", "0", "0", *_IDS],
    "since": ["$", "+", "+", "0", "0", *_IDS],
    "after": [">", ">", ">", ">", "0", "0", "1-2"],
    "group": ["g", "g", "g", "h"],
    "consumer": ["c", "d", "bb"],
    "idle": [0, 0, 0, 900_000_000],
    "longitude": [f"{11 + n * 0.0137:.4f}" for n in range(-400, 400)] + ["179.99", "-179.98"] * 20,
    "latitude": [f"{48 + n * 0.0071:.4f}" for n in range(-400, 400)] + ["-33.9", "84.9", "86"] * 10,
    "reach": [0, 90, 250, 400, 600, 9000, 200_000],
    "unit": ["km", "KM", "km", "m", "mi", "ft"],
    "some": [1, 2, 50],
    "wait": ["0.001"],
    "db": [0, 1, 1, 16],
    "glob": ["*", "?", "s*", "*:[01]", "[^a]*", "d\\d"],
    "lookup": ["string:*", "hash:*->a", "list:*"],
}
# No number here is a plausible TTL or timeout: replies must not depend on when a request arrives.
_JUNK = ["", "x", "-1", "1.5x", "nan", "+1x", "99999999999999999999", "NX", "LIMIT", "COUNT", "WITHSCORES"]


def generate(random, name, pools=POOLS):
    request = [name]
    for term in TEMPLATES[name].split():
        times = {"?": random.choice([0, 0, 1]), "+": random.randint(1, 3)}.get(term[-1], 1)
        for _ in range(times):
            for word in random.choice(term.rstrip("?+").split("|")).split(","):
                request.append(random.choice(pools[word]) if word in pools else word)
    return request


def damage(random, request):
    """Drop, add or replace an argument, or name a key of another type."""
    request = list(request)
    at = random.randrange(1, len(request) + 1)
    choice = random.randrange(4)
    if choice == 0:
        del request[at:]
    elif choice == 1:
        request.append(random.choice(_JUNK))
    elif choice == 2:
        if request[0] in ("pfadd", "pfmerge"):
            at = max(at, 2)  # under any other key, string commands would read the count that Redis caches
        request[at : at + 1] = [random.choice(_JUNK)]
    else:
        request = [
            random.choice(POOLS["key"]) if word in POOLS["key"] and random.random() < 0.7 else word
            for word in request
        ]
    return request


def filling(random, pools=POOLS, size=6):
    """Requests that give every key a value of its usual type."""
    for kind, command in (("hash", "hset"), ("set", "sadd"), ("list", "rpush"), ("zset", "zadd")):
        for key in pools[kind]:
            request = [command, key]
            for member in random.choices(pools["member"], k=size):
                request += [random.choice(pools["score"])] if kind == "zset" else []
                request += [member, random.choice(pools["value"])] if kind == "hash" else [member]
            yield ["del", key]
            yield request
    for key in pools["string"]:
        yield ["set", key, random.choice(pools["value"])]
    for key in pools["words"]:
        yield ["zadd", key, *(half for member in pools["member"] for half in (0, member))]
    for key in pools["stream"]:
        yield ["del", key]
        for number in range(min(size, 200)):
            field = random.choice(pools["member"])
            yield ["xadd", key, f"{number // 2 + 1}-{number % 2 + 1}", field, random.choice(pools["value"])]
        yield ["xgroup", "create", key, "g", 0]
        yield ["xreadgroup", "group", "g", "c", "count", size // 2, "streams", key, ">"]
    for key in pools["geo"]:
        places = [
            (f"{random.uniform(7, 15):.5f}", f"{random.uniform(46, 50):.5f}", member)
            for member in random.choices(pools["member"], k=size)
        ]
        yield ["geoadd", key, *(word for place in places for word in place)]
    for key in pools["hll"]:
        yield ["pfadd", key, *random.choices(pools["member"], k=size)]
