#include "state/scripts.hpp"

#include <initializer_list>

#include "state/lock_script.hpp"

namespace jtx::detail::redis {
namespace {

// The scripts are put together from these pieces of Lua. Most are statements rather than functions,
// since a script makes its functions anew on every run. A piece that finds a fault ends the script.

constexpr std::string_view read_identity = R"lua(
local stored = call('HMGET', state, 'format', 'identity', 'home')
if stored[1] and stored[1] ~= format and stored[1] ~= '1' then return {'format', stored[1]} end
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

constexpr std::string_view get_strings = R"lua(
local answer = {'ok'}
for i, key in ipairs(cmsgpack.unpack(ARGV[2])) do
  local reply = redis.pcall('get', key)
  answer[i + 1] = {reply, ARGV[3] == 'check' and fingerprint('get', reply)}
end
return answer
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
while next_guard ~= -1 do
  local name, key, kind, low, high, field, problem
  next_guard, name, key, kind, low, high, field = cmsgpack.unpack_limit(ARGV[3], 6, next_guard)
  if name == 'XACK' then
    local group, entry, deliveries = kind, low, tonumber(high)
    local pending = redis.pcall('XPENDING', key, group, entry, entry, 1)
    if pending.err and not string.find(pending.err, '^NOGROUP') then
      problem = pending.err
    elseif not pending[1] or pending[1][4] ~= deliveries then
      return {'taken', key, entry}
    end
  elseif not low then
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
local allowed, no_permission = redis.acl_check_cmd, 'NOPERM the user has no permission for it'
for i = first_to_check, #writes do
  local write = writes[i]
  if not allowed(unpack(write)) then
    return {'refused', no_permission, write[1], write[2]}
  end
end
)lua";

constexpr std::string_view check_identity = R"lua(
local id, label, expected = ARGV[5], ARGV[6], ARGV[7]
if not identity then return {'flushed'} end
if identity ~= expected and not (ARGV[8] == 'demoted'
    and string.find(call('HGET', state, 'home') or '', expected, 1, true)) then
  return {'replaced'}
end
)lua";

// As in EXEC, a write that fails does not stop the others, unless none has run and none must.
constexpr std::string_view apply = R"lua(
local try, reply, failure = redis.pcall
for i = 1, #writes do
  local write = writes[i]
  reply = try(unpack(write))
  if not failure and type(reply) == 'table' and reply.err then
    if i == 1 and not decided then
      local forbidden = select(2, pcall(allowed, unpack(write))) == false
      return {'refused', forbidden and no_permission or reply.err, write[1], write[2]}
    end
    failure = write[1] .. ' ' .. string.sub(write[2], 1, 64) .. ': ' .. string.sub(reply.err, 1, 110)
  end
end
)lua";

// Lua has rounded a counter past 2^53, so that is read again as text.
constexpr std::string_view give_reply = R"lua(
if not failure then
  local name, key, field = unpack(writes[#writes], 1, 3)
  if type(reply) == 'number' and math.abs(reply) >= 2^53 then
    name = string.lower(name)
    if name == 'hincrby' then return {'integer', call('HGET', key, field)} end
    if string.find(name, '^[id][ne]cr') then return {'integer', call('GET', key)} end
  end
  return {'ok', reply}
end
)lua";

constexpr std::string_view find_branch = R"lua(
local endings, id, commits, by_owner = KEYS[2], ARGV[1], ARGV[2] == 'commit', ARGV[3] == 'owner'
local label_field, body_field = 'branch:' .. id, 'body:' .. id
local found = call('HMGET', state, 'format', label_field, body_field)
if found[1] and found[1] ~= format and found[1] ~= '1' then return {'format', found[1]} end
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
local _, locks, uses, writes = pcall(cmsgpack.unpack, found[3])
if not writes then uses, writes = {}, uses end  -- Format 1 has no uses.
if type(locks) ~= 'table' or type(uses) ~= 'table' or type(writes) ~= 'table' then
  return redis.error_reply('DAMAGED the stored branch is damaged, and is left as it is')
end
if not commits then writes = {} end
local first_to_check, decided = 1, true
)lua";

// Whoever ends another's branch leaves the ending for its owner. A dead owner never takes it, so
// only the latest are kept. The branch has ended by now, so nothing here may fail the script.
constexpr std::string_view tell_ending = R"lua(
local ending, kept = failure and 'failed' or commits and 'committed' or 'rolled_back', 1000
if not by_owner then
  redis.pcall('LPUSH', endings, id .. ' ' .. ending .. ' ' .. (failure or ''))
  redis.pcall('LTRIM', endings, 0, kept - 1)
end
return {'ok', ending, failure}
)lua";

constexpr std::string_view store_identity = R"lua(
if (identity or '') ~= ARGV[1] then return {'replaced'} end
call('HSET', state, 'format', format, 'identity', ARGV[2], 'home', ARGV[3])
return 0
)lua";

constexpr std::string_view list = R"lua(
local labels = {}
for _, field in ipairs(call('HKEYS', state)) do
  if string.find(field, '^branch:') then labels[#labels + 1] = call('HGET', state, field) end
end
return {'ok', stored, labels}
)lua";

constexpr std::string_view touch_state = R"lua(
local stored = call('HGET', state, 'format')
if not stored then return 0 end
call('HSET', state, 'format', stored)
return {'ok'}
)lua";

// An overdue job that a branch holds may be done already, so it is not delivered again. Once the
// worker has passed over that branch, the job's time starts anew, so that it holds up no other.
constexpr std::string_view take_job = R"lua(
local key, group, worker, idle, most, failed, remove, entry_prefix, passed_over = unpack(ARGV, 2)
local holders = sharers and sharers[1] or ''
local overdue = redis.pcall('XPENDING', key, group, 'IDLE', idle, '-', '+', 100)
if overdue.err then
  if not string.find(overdue.err, '^NOGROUP') then return {'refused', overdue.err, 'XPENDING', key} end
  call('XGROUP', 'CREATE', key, group, '0', 'MKSTREAM')
end
for _, pending in ipairs(overdue) do
  local entry, owner, deliveries, holder = pending[1], pending[2], pending[4]
  for id, use in string.gmatch(holders, '(%x+)( [^\n]*)\n') do
    if string.find(use .. ' ', entry_prefix .. entry .. ' ', 1, true) then holder = id end
  end
  if holder and not string.find(passed_over, holder, 1, true) then
    return {'overdue', call('HGET', state, 'branch:' .. holder)}
  elseif holder then
    call('XCLAIM', key, group, owner, 0, entry, 'JUSTID')
  elseif deliveries < tonumber(most) then
    local job = call('XCLAIM', key, group, worker, 0, entry)[1]
    if job then return {'ok', entry, job[2], deliveries + 1} end
  elseif not redis.acl_check_cmd('XACK', key, group, entry) then
    return {'refused', 'NOPERM the user has no permission for it', 'XACK', key}
  else
    local job = call('XRANGE', key, entry, entry)[1]
    local added = job and redis.pcall('XADD', failed, '*', unpack(job[2]))
    if added and added.err then return {'refused', added.err, 'XADD', failed} end
    call('XACK', key, group, entry)
    if remove == 'remove' then call('XDEL', key, entry) end
  end
end
local new = call('XREADGROUP', 'GROUP', group, worker, 'COUNT', 1, 'STREAMS', key, '>')
local job = new and new[1][2][1]
if job then return {'ok', job[1], job[2], 1} end
local label, last = '', call('XREVRANGE', key, '+', '-', 'COUNT', 1)[1]
for id in string.gmatch(holders, '(%x+) A?X[^\n]*\n') do
  if not string.find(passed_over, id, 1, true) then
    label = call('HGET', state, 'branch:' .. id)
    break
  end
end
return {'none', label, last and last[1] or '0'}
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

// With no more than the format, the identity and its home in the state, no branch is prepared.
constexpr std::string_view any_branch = "call('HLEN', state) > 3";

std::string check_locks(std::string_view condition) {
    return std::string("local locks, uses, identity, sharers\nif ")
        .append(condition)
        .append(" then")
        .append(lock_script::check_start)
        .append(lock_script::find_blocker)
        .append(lock_script::check_end)
        .append("end");
}

std::string commit_script(std::string_view flags) {
    // clang-format off
    return assemble(flags, {
        "local step = ARGV[4]",
        check_locks("step == 'prepare' or " + std::string(any_branch)),
        "local next_guard, reads = cmsgpack.unpack_one(ARGV[3])",
        "if reads then", fingerprinting, check_reads, "end",
        check_guards,
        "local writes = cmsgpack.unpack(ARGV[2])",
        // A first write that is applied here needs no check, since its failure stops the script.
        "local first_to_check = (step == 'verify' or step == 'prepare') and 1 or 2",
        check_permissions,
        "if step == 'verify' then return 0 end",
        "if step == 'prepare' then",
            check_identity,
            lock_script::honour_reservations,
            "local fields = {'branch:' .. id, label, 'body:' .. id, ARGV[1] .. ARGV[2]}",
            lock_script::take,
            "return 0",
        "end",
        "local decided = false", apply,
        "if step == 'answer' then", give_reply, "end",
        "return failure and {'failed', failure} or 0"});
    // clang-format on
}

}  // namespace

std::string source_of(Script script) {
    switch (script) {
        case Script::read:
            return assemble(",no-writes", {check_locks(any_branch), fingerprinting, run_read});
        case Script::read_and_cache:
            return assemble(",allow-oom", {check_locks(any_branch), fingerprinting, run_read});
        case Script::read_strings:
            return assemble(",no-writes", {check_locks(any_branch), fingerprinting, get_strings});
        case Script::commit:
            return commit_script("");
        case Script::commit_removals:
            return commit_script(",allow-oom");
        case Script::verify_reads:
            return commit_script(",no-writes");
        case Script::finish:
            // The branch goes before its writes run, so that nothing can make them run twice.
            return assemble(",allow-oom", {find_branch, check_permissions, lock_script::release,
                                           apply, tell_ending});
        case Script::store_identity:
            return assemble(",allow-oom", {read_identity, store_identity});
        case Script::list:
            return assemble(",no-writes", {read_identity, list});
        case Script::take_job:
            return assemble(",allow-oom", {check_locks(any_branch), take_job});
        case Script::check_writable:
            return assemble(",allow-oom", {"return 0"});
        case Script::touch:
            return assemble(",allow-oom", {touch_state});
        case Script::describe:
            break;
    }
    return assemble(",no-writes", {describe});
}

}  // namespace jtx::detail::redis
