#include "state/scripts.hpp"

#include <initializer_list>

namespace jtx::detail::redis {
namespace {

// The scripts are put together from these pieces of Lua. Most are statements rather than functions,
// since a script makes its functions anew on every run. A piece that finds a fault ends the script.

// Refuses another format, and any of the packed lock fields in ARGV[1] that is taken. With only
// the format and the identity in the state, no branch is prepared. `unpack` is limited to batches.
constexpr std::string_view honour_locks = R"lua(
if call('HLEN', state) > 2 then
  local locks, first = cmsgpack.unpack(ARGV[1]), 1
  repeat
    local last = math.min(first + batch - 1, #locks)
    local found = call('HMGET', state, 'format', unpack(locks, first, last))
    if found[1] ~= format then return {'format', found[1]} end
    for i = 2, #found do
      if found[i] then
        local key = string.sub(locks[first + i - 2], #'lock:' + 1)
        return {'held', key, call('HGET', state, 'branch:' .. found[i])}
      end
    end
    first = last + 1
  until first > #locks
end
)lua";

constexpr std::string_view read_identity = R"lua(
local stored = call('HMGET', state, 'format', 'identity')
if stored[1] and stored[1] ~= format then return {'format', stored[1]} end
local identity = stored[2]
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

constexpr std::string_view run_read = R"lua(
local command = cmsgpack.unpack(ARGV[2])
local reply = redis.pcall(unpack(command))
return {'ok', reply, ARGV[3] == 'check' and fingerprint(command[1], reply)}
)lua";

constexpr std::string_view check_reads = R"lua(
for i = 1, #reads, 2 do
  local command = reads[i]
  if fingerprint(command[1], redis.pcall(unpack(command))) ~= reads[i + 1] then
    return {'changed', command[2]}
  end
end
)lua";

// Lua never rolls back, so all that could refuse a write is tried before the first one.
constexpr std::string_view check_guards = R"lua(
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
      -- Every range holds zero.
    elseif value.err then
      problem = value.err
    elseif #value > 20 or not string.find(value, '^%-?[1-9]%d*$') then
      problem = 'ERR the value is not an integer'
    elseif #value >= #high or #value >= #low - 1 then
      -- Compared as text, since Lua's numbers are exact only up to 2^53.
      local bound = string.find(value, '^%-') and low or high
      if #value > #bound or (#value == #bound and value > bound) then
        problem = 'ERR the increment would overflow'
      end
    end
  end
  if problem then return {'refused', problem, name, key} end
end
)lua";

constexpr std::string_view check_permissions = R"lua(
local allowed = redis.acl_check_cmd
for i = 1, #writes do
  local write = writes[i]
  if not allowed(unpack(write)) then
    return {'refused', 'NOPERM the user has no permission for it', write[1], write[2]}
  end
end
)lua";

// An identity that is missing was flushed under a connection that is still open, so this is still
// the server that it named.
constexpr std::string_view prepare = R"lua(
local id, label, expected = ARGV[5], ARGV[6], ARGV[7]
if not identity then
  call('HSET', state, 'format', format, 'identity', expected)
elseif identity ~= expected then
  return {'replaced'}
end
local locks = cmsgpack.unpack(ARGV[1])
local fields, count = {'branch:' .. id, label, 'body:' .. id, ARGV[1] .. ARGV[2]}, 4
for i = 1, #locks do
  if count >= batch then
    call('HSET', state, unpack(fields, 1, count))
    count = 0
  end
  fields[count + 1], fields[count + 2], count = locks[i], id, count + 2
end
call('HSET', state, unpack(fields, 1, count))
return 0
)lua";

// As in EXEC, a write that fails does not stop the others, unless none has run and none must.
constexpr std::string_view apply = R"lua(
local try, reply, failure = redis.pcall
for i = 1, #writes do
  local write = writes[i]
  reply = try(unpack(write))
  if not failure and type(reply) == 'table' and reply.err then
    if i == 1 and not decided then return {'refused', reply.err, write[1], write[2]} end
    failure = write[1] .. ' ' .. string.sub(write[2], 1, 64) .. ': ' .. string.sub(reply.err, 1, 110)
  end
end
)lua";

constexpr std::string_view find_branch = R"lua(
local endings, id, commits, by_owner = KEYS[2], ARGV[1], ARGV[2] == 'commit', ARGV[3] == 'owner'
local label_field, body_field = 'branch:' .. id, 'body:' .. id
local found = call('HMGET', state, 'format', label_field, body_field)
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
if not commits then writes = {} end
)lua";

// The branch goes before its writes run, so that nothing can make them run twice.
constexpr std::string_view consume_branch = R"lua(
local count, decided = #locks, true
call('HDEL', state, label_field, body_field, unpack(locks, 1, math.min(batch, count)))
for first = batch + 1, count, batch do
  call('HDEL', state, unpack(locks, first, math.min(first + batch - 1, count)))
end
)lua";

// Whoever ends another's branch leaves the ending for its owner. A dead owner never takes it, so
// only the latest are kept.
constexpr std::string_view tell_ending = R"lua(
local ending, kept = failure and 'failed' or commits and 'committed' or 'rolled_back', 1000
if not by_owner then
  call('LPUSH', endings, id .. ' ' .. ending .. ' ' .. (failure or ''))
  call('LTRIM', endings, 0, kept - 1)
end
return {'ok', ending, failure}
)lua";

constexpr std::string_view identify = R"lua(
if not identity then call('HSET', state, 'format', format, 'identity', ARGV[1]) end
return {'ok', identity or ARGV[1]}
)lua";

constexpr std::string_view list = R"lua(
local labels = {}
for _, field in ipairs(call('HKEYS', state)) do
  if string.find(field, '^branch:') then labels[#labels + 1] = call('HGET', state, field) end
end
return {'ok', identity, labels}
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

std::string assemble(std::string_view flags, std::initializer_list<std::string_view> pieces) {
    std::string source = "#!lua flags=no-cluster";
    source.append(flags).append(
        "\nlocal call, state, batch, format = redis.call, KEYS[1], 1000, '");
    source.append(format_version).append("'");
    for (const auto piece : pieces) {
        source.append("\n").append(piece);
    }
    return source;
}

std::string commit_script(std::string_view flags) {
    // clang-format off
    return assemble(flags, {
        honour_locks,
        "local guards, reads = cmsgpack.unpack(ARGV[3])",
        "if reads then", fingerprinting, check_reads, "end",
        check_guards,
        "local writes, step = cmsgpack.unpack(ARGV[2]), ARGV[4]",
        check_permissions,
        "if step == 'verify' then return 0 end",
        "if step == 'prepare' then", read_identity, prepare, "end",
        "local decided = false", apply,
        "return failure and {'failed', failure} or step == 'answer' and {'ok', reply} or 0"});
    // clang-format on
}

}  // namespace

std::string source_of(Script script) {
    switch (script) {
        case Script::read:
            return assemble(",no-writes", {honour_locks, fingerprinting, run_read});
        case Script::read_and_cache:
            return assemble(",allow-oom", {honour_locks, fingerprinting, run_read});
        case Script::commit:
            return commit_script("");
        case Script::commit_removals:
            return commit_script(",allow-oom");
        case Script::verify_reads:
            return commit_script(",no-writes");
        case Script::finish:
            return assemble(",allow-oom",
                            {find_branch, check_permissions, consume_branch, apply, tell_ending});
        case Script::identify:
            return assemble(",allow-oom", {read_identity, identify});
        case Script::list:
            return assemble(",no-writes", {read_identity, list});
        case Script::describe:
            break;
    }
    return assemble(",no-writes", {describe});
}

}  // namespace jtx::detail::redis
