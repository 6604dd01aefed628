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
  REDIS_VERSION = "7.0.15", REDIS_VERSION_NUM = 0x07000f,
  pcall = command,
  sha1hex = hosted("sha1hex"),
  -- What a script logs may be personal data, so it is dropped.
  log = function() end,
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

string.dump = nil
local libraries = {
  redis = redis, string = string, table = table, math = math,
  cjson = library("json_", "encode decode", {null = null}),
  cmsgpack = library("msgpack_", "pack unpack", {}),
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
