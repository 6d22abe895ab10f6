#include "scripts.hpp"

#include <initializer_list>

namespace jtx::detail::redis {
namespace {

// `obstacle` gives the answer that ends a script, if there is one. Calls take fields in batches,
// since `unpack` is limited.
constexpr std::string_view locking = R"lua(
local call, state, batch = redis.call, KEYS[1], 1000

local function obstacle(locks)
  local first, count = 1, #locks
  repeat
    local last = first + batch - 1
    if last > count then last = count end
    local found = call('HMGET', state, 'format', unpack(locks, first, last))
    if found[1] and found[1] ~= format then return {'format', found[1]} end
    for i = 2, #found do
      if found[i] then
        local key = string.sub(locks[first + i - 2], #'lock:' + 1)
        return {'held', key, call('HGET', state, 'branch:' .. found[i])}
      end
    end
    first = last + 1
  until first > count
end
)lua";

// A set or hash can come back in another order with no change to it, so order must not count.
constexpr std::string_view fingerprinting = R"lua(
local function fingerprint(name, reply)
  local step = name == 'hgetall' and 2
      or string.find(' smembers sinter sunion sdiff hkeys hvals ', ' ' .. name .. ' ', 1, true) and 1
  if step and not reply.err then
    local parts = {}
    for i = 1, #reply, step do
      parts[#parts + 1] = redis.sha1hex(cmsgpack.pack(unpack(reply, i, i + step - 1)))
    end
    table.sort(parts)
    reply = parts
  end
  return redis.sha1hex(cmsgpack.pack(reply))
end
)lua";

constexpr std::string_view permitting = R"lua(
local function forbidden(writes)
  local allowed = redis.acl_check_cmd
  for i = 1, #writes do
    local write = writes[i]
    if not allowed(unpack(write)) then
      return {'refused', 'NOPERM the user has no permission for it', write[1], write[2]}
    end
  end
end
)lua";

constexpr std::string_view read = R"lua(
local locks, command = cmsgpack.unpack(ARGV[1])
local stop = obstacle(locks)
if stop then return stop end
local reply = redis.pcall(unpack(command))
return {'ok', reply, ARGV[2] == 'check' and fingerprint(command[1], reply)}
)lua";

// Lua never rolls back, so everything that could refuse a write is tried before the first one.
constexpr std::string_view commit = R"lua(
local step = ARGV[1]
local guards, reads = cmsgpack.unpack(ARGV[2])
local locks, writes = cmsgpack.unpack(ARGV[3])

local stop = obstacle(locks)
if stop then return stop end

for i = 1, #reads, 2 do
  local command = reads[i]
  if fingerprint(command[1], redis.pcall(unpack(command))) ~= reads[i + 1] then
    return {'changed', command[2]}
  end
end

-- Compares decimal integers exactly, which Lua's numbers do only up to 2^53.
local function below(a, b)
  local x, y = tonumber(a), tonumber(b)
  if x ~= y or a == b then return x < y end
  return (#a < #b or (#a == #b and a < b)) ~= (x < 0)
end

for i = 1, #guards do
  local name, key, kind, low, high, field = unpack(guards[i])
  local problem
  if not low then
    local found = call('TYPE', key).ok
    if found ~= kind and found ~= 'none' then
      problem = 'WRONGTYPE the key holds a ' .. found .. ', not a ' .. kind
    end
  else
    local value
    if field then value = redis.pcall('HGET', key, field) else value = redis.pcall('GET', key) end
    if not value or value == '0' then
      -- Every guard admits zero.
    elseif value.err then
      problem = value.err
    elseif #value > 20 or not string.find(value, '^%-?[1-9]%d*$') then
      problem = 'ERR the value is not an integer'
    elseif below(value, low) or below(high, value) then
      problem = 'ERR the increment would overflow'
    end
  end
  if problem then return {'refused', problem, name, key} end
end

stop = forbidden(writes)
if stop then return stop end
if step == 'verify' then return 0 end

if step == 'prepare' then
  local id, label, identity = ARGV[4], ARGV[5], ARGV[6]
  local found = call('HGET', state, 'identity')
  if found and found ~= identity then return {'replaced'} end
  -- The database was flushed under a connection that is still open, so it is the same server.
  if not found then call('HSET', state, 'format', format, 'identity', identity) end
  local fields, count = {'branch:' .. id, label, 'body:' .. id, ARGV[3]}, 4
  for i = 1, #locks do
    if count >= batch then
      call('HSET', state, unpack(fields, 1, count))
      count = 0
    end
    fields[count + 1], fields[count + 2], count = locks[i], id, count + 2
  end
  call('HSET', state, unpack(fields, 1, count))
  return 0
end

local try, reply, failure = redis.pcall
for i = 1, #writes do
  local write = writes[i]
  reply = try(unpack(write))
  if not failure and type(reply) == 'table' and reply.err then
    if i == 1 then return {'refused', reply.err, write[1], write[2]} end
    failure = {'failed', reply.err, write[1], write[2]}
  end
end
return failure or step == 'answer' and {'ok', reply} or 0
)lua";

// Whoever ends another's branch leaves the ending for its owner to find. A dead owner never takes
// it, so only the latest are kept.
constexpr std::string_view finish = R"lua(
local call, state, endings, kept_endings, batch = redis.call, KEYS[1], KEYS[2], 1000, 1000
local id, commits, by_owner = ARGV[1], ARGV[2] == 'commit', ARGV[3] == 'owner'

local found = call('HMGET', state, 'format', 'branch:' .. id, 'body:' .. id)
if found[1] and found[1] ~= format then return {'format', found[1]} end
if not found[2] then
  for _, entry in ipairs(by_owner and call('LRANGE', endings, 0, -1) or {}) do
    local whose, ending, detail = string.match(entry, '^(%x+) (%S+) (.*)$')
    if whose == id then
      call('LREM', endings, 1, entry)
      return {'ok', ending, detail}
    end
  end
  return 0
end

local _, locks, writes = pcall(cmsgpack.unpack, found[3])
if type(locks) ~= 'table' or type(writes) ~= 'table' then
  return redis.error_reply('DAMAGED the stored branch is damaged, and is left as it is')
end
local stop = commits and forbidden(writes)
if stop then return stop end

-- The branch goes first, so that nothing can make its writes run twice.
local count = #locks
call('HDEL', state, 'branch:' .. id, 'body:' .. id, unpack(locks, 1, math.min(batch, count)))
for first = batch + 1, count, batch do
  call('HDEL', state, unpack(locks, first, math.min(first + batch - 1, count)))
end

local ending, detail = commits and 'committed' or 'rolled_back', ''
for i = 1, commits and #writes or 0 do
  local write = writes[i]
  local reply = redis.pcall(unpack(write))
  if ending ~= 'failed' and type(reply) == 'table' and reply.err then
    ending = 'failed'
    detail = string.sub(write[1] .. ' ' .. write[2], 1, 80) .. ': ' .. string.sub(reply.err, 1, 110)
  end
end
if not by_owner then
  call('LPUSH', endings, id .. ' ' .. ending .. ' ' .. detail)
  call('LTRIM', endings, 0, kept_endings - 1)
end
return {'ok', ending, detail}
)lua";

constexpr std::string_view identify = R"lua(
local stop = obstacle({})
if stop then return stop end
local identity = call('HGET', state, 'identity')
if not identity then call('HSET', state, 'format', format, 'identity', ARGV[1]) end
return {'ok', identity or ARGV[1]}
)lua";

constexpr std::string_view list = R"lua(
local stop = obstacle({})
if stop then return stop end
local labels = {}
for _, field in ipairs(call('HKEYS', state)) do
  if string.find(field, '^branch:') then labels[#labels + 1] = call('HGET', state, field) end
end
return {'ok', call('HGET', state, 'identity'), labels}
)lua";

// Asked through a script, since the full answer nests deeper than hiredis 0.14 can read.
constexpr std::string_view describe = R"lua(
local info = redis.call('COMMAND', 'INFO', ARGV[1])[1]
if info and #info[10] > 0 and ARGV[2] then
  info = redis.call('COMMAND', 'INFO', ARGV[1] .. '|' .. ARGV[2])[1]
end
if not info or string.find(ARGV[1], '|', 1, true) then return 0 end
local arity, keys = info[2], redis.pcall('COMMAND', 'GETKEYS', unpack(ARGV))
local fits = #ARGV == arity or (arity < 0 and #ARGV >= -arity)
return {'ok', info[3], info[8], fits and (keys.err and {} or keys)}
)lua";

std::string assemble(std::string_view flags, std::initializer_list<std::string_view> parts) {
    std::string source = "#!lua flags=no-cluster";
    source.append(flags).append("\nlocal format = '").append(format_version).append("'");
    for (const auto part : parts) {
        source.append(part);
    }
    return source;
}

}  // namespace

std::string source_of(Script script) {
    switch (script) {
        case Script::read:
            return assemble(",no-writes", {locking, fingerprinting, read});
        case Script::commit:
            return assemble("", {locking, fingerprinting, permitting, commit});
        case Script::commit_removals:
            return assemble(",allow-oom", {locking, fingerprinting, permitting, commit});
        case Script::verify_reads:
            return assemble(",no-writes", {locking, fingerprinting, permitting, commit});
        case Script::finish:
            return assemble(",allow-oom", {permitting, finish});
        case Script::identify:
            return assemble(",allow-oom", {locking, identify});
        case Script::list:
            return assemble(",no-writes", {locking, list});
        case Script::describe:
            break;
    }
    return assemble(",no-writes", {describe});
}

}  // namespace jtx::detail::redis
