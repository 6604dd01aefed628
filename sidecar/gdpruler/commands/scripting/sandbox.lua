-- Builds the only world that a script sees. `host` holds Python functions, which must never escape:
-- each is wrapped here, and answers with a flag and plain Lua values.
local host = ...
local CHUNK = "@user_script"
local null = newproxy()

local function checked(ok, ...)
  if not ok then error((...), 0) end
  return ...
end

local function hosted(name)
  local target = host[name]
  local function completed(ran, ...)
    if not ran then error("not enough memory", 0) end
    return checked(...)
  end
  return function(...) return completed(pcall(target, ...)) end
end

local command, set_protocol = hosted("command"), hosted("set_protocol")

local redis = {
  LOG_DEBUG = 0, LOG_VERBOSE = 1, LOG_NOTICE = 2, LOG_WARNING = 3,
  REPL_NONE = 0, REPL_AOF = 1, REPL_SLAVE = 2, REPL_REPLICA = 2, REPL_ALL = 3,
  REDIS_VERSION = "8.4.0", REDIS_VERSION_NUM = 0x080400,
  pcall = command,
  sha1hex = hosted("sha1hex"),
  -- What a script logs may be personal data, so it is dropped.
  log = function() end,
  -- As in Redis outside its debugger.
  debug = function() end,
  breakpoint = function() return false end,
  set_repl = function() end,
  replicate_commands = function() return true end,
}

function redis.call(...)
  local reply = command(...)
  if type(reply) == "table" and reply.err then error(reply) end
  return reply
end

function redis.setresp(version)
  if version ~= 2 and version ~= 3 then error({err = "ERR RESP version must be 2 or 3."}) end
  set_protocol(version)
end

function redis.status_reply(text)
  if type(text) ~= "string" then return {err = "ERR wrong number or type of arguments"} end
  return {ok = text}
end

function redis.error_reply(text)
  if type(text) ~= "string" then return {err = "ERR wrong number or type of arguments"} end
  text = text:gsub("^%-", "")
  return {err = text:find(" ", 1, true) and text or "ERR " .. text}
end

local function library(prefix, names, members)
  for name in names:gmatch("%S+") do members[name] = hosted(prefix .. name) end
  return members
end

local json_encode, json_decode = hosted("json_encode"), hosted("json_decode")

local function switch(value, allowed)
  if value == "on" or value == "off" then return value == "on" end
  if type(value) ~= "boolean" and value ~= allowed then error("invalid option", 0) end
  return value
end

local function between(least, most)
  return function(value)
    value = math.floor(tonumber(value) or -1)
    if value < least or value > most then error("expected integer between " .. least .. " and " .. most, 0) end
    return value
  end
end

local count, depth = between(0, 2^31 - 1), between(1, 2^31 - 1)
-- Each of cjson's settings: its default, and what checks a new value.
local JSON_SETTINGS = {
  encode_max_depth = {1000, depth}, decode_max_depth = {1000, depth},
  encode_number_precision = {14, between(1, 14)}, encode_keep_buffer = {true, switch},
  encode_invalid_numbers = {false, function(value) return switch(value, "null") end},
  decode_invalid_numbers = {true, switch},
}

-- Each script gets one of its own, so that no setting outlasts it.
local function new_cjson()
  local settings = {sparse_convert = false, sparse_ratio = 2, sparse_safe = 10}
  local cjson = {null = null, new = new_cjson, _NAME = "cjson", _VERSION = "2.1.0"}
  for name, setting in pairs(JSON_SETTINGS) do
    settings[name] = setting[1]
    cjson[name] = function(value)
      if value ~= nil then settings[name] = setting[2](value) end
      return settings[name]
    end
  end
  function cjson.encode_sparse_array(convert, ratio, safe)
    if convert ~= nil then settings.sparse_convert = switch(convert) end
    if ratio ~= nil then settings.sparse_ratio = count(ratio) end
    if safe ~= nil then settings.sparse_safe = count(safe) end
    return settings.sparse_convert, settings.sparse_ratio, settings.sparse_safe
  end
  function cjson.encode(value) return json_encode(settings, value) end
  function cjson.decode(text) return json_decode(settings, text) end
  return cjson
end

string.dump = nil
local libraries = {
  redis = redis, string = string, table = table, math = math, os = {clock = os.clock},
  cmsgpack = library("msgpack_", "pack unpack unpack_one unpack_limit", {_NAME = "cmsgpack"}),
  struct = library("struct_", "pack unpack size", {}),
  bit = library("bit_", "tobit tohex bnot band bor bxor lshift rshift arshift rol ror bswap", {}),
}

local function unwrapped(ok, first, ...)
  if not ok and type(first) == "table" and type(first.err) == "string" then return false, first.err end
  return ok, first, ...
end

local base = {_VERSION = _VERSION, pcall = function(...) return unwrapped(pcall(...)) end}
for name in ([[assert error getmetatable ipairs next pairs rawequal rawget rawset select setmetatable
    tonumber tostring type unpack xpcall]]):gmatch("%S+") do
  base[name] = _G[name]
end

local function refuse_change() error("Attempt to modify a readonly table", 2) end
local function read_only(members) return {__index = members, __newindex = refuse_change, __metatable = false} end

setmetatable(base, {__index = function(_, name)
  error("Script attempted to access nonexistent global variable '" .. tostring(name) .. "'", 2)
end})
getmetatable("").__metatable = false

local views = {}
for name, members in pairs(libraries) do views[name] = read_only(members) end
local globals = read_only(base)

-- Every table that a script can reach is made anew, so even rawset leaves nothing for the next one.
local function environment(keys, arguments)
  local world = {KEYS = keys, ARGV = arguments}
  for name, view in pairs(views) do world[name] = setmetatable({}, view) end
  world.cjson = setmetatable({}, read_only(new_cjson()))
  world._G = world
  return setmetatable(world, globals)
end

local function describe(failure)
  local text = type(failure) == "table" and rawget(failure, "err")
  if type(text) ~= "string" then
    text = type(failure) == "table" and "ERR unknown error" or "ERR " .. tostring(failure)
  end
  for level = 2, 12 do
    local frame = debug.getinfo(level, "Sl")
    if frame and frame.source == CHUNK then return {text, frame.currentline} end
  end
  return {text}
end

-- Returns an outcome, its value and a line. With no keys, the script is only compiled.
return null, function(source, keys, arguments, seed)
  -- Bytecode is not verified by Lua, and could do anything.
  if source:byte(1) == 27 then return "invalid", "user_script:1: unexpected symbol near 'char(27)'", nil end
  local script, problem = loadstring(source, CHUNK)
  if not script then return "invalid", problem, nil end
  if not keys then return "returned", nil, nil end
  math.randomseed(seed)
  local ok, result = xpcall(setfenv(script, environment(keys, arguments)), describe)
  if ok then return "returned", result, nil end
  -- Lua calls no handler when memory runs out.
  if type(result) ~= "table" or result[1] == "ERR not enough memory" then return "exhausted", nil, nil end
  return "failed", result[1], result[2]
end
