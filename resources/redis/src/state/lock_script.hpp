#pragma once

#include <string_view>

// The pieces of Lua that check, take and release the locks on keys. ARGV[1] holds two packed
// arrays: the lock fields, and the uses of the first few, which are those that can be shared.
// `unpack` passes only a limited number of values, so long arrays go in batches.

namespace jtx::detail::redis::lock_script {

// Gives the transaction among `holders` that `use` has to wait for, if any. Its second result says
// whether more of that transaction's kind could keep the waiter out for good.
inline constexpr std::string_view find_blocker = R"lua(
local function find_blocker(key, holders, use)
  local oldest = string.sub(holders, 1, 32)
  if holders == oldest or not use then return oldest, holders ~= oldest end
  local allowed = {L = 'LRr', R = 'LRl', l = 'R', r = 'L', X = 'XA', A = 'XA', I = 'I', H = 'H'}
  local letters, details = string.match(use, '^(%a+)(.*)')
  for id, their_letters, their_details in string.gmatch(holders, '(%x+) (%a+)([^\n]*)\n') do
    for letter in string.gmatch(letters, '.') do
      if string.find(their_letters, '[^' .. allowed[letter] .. ']') then
        return id, not string.find(their_letters, '[lr]')
      end
    end
    for entry in string.gmatch(string.find(letters, 'A') and details or '', ' %S+') do
      if string.find(their_details .. ' ', entry .. ' ', 1, true) then return id end
    end
  end
  if string.find(letters, '[lr]') then
    local length = redis.pcall('LLEN', key)
    if type(length) ~= 'number' or length < tonumber(details) then return oldest end
  elseif letters == 'I' or letters == 'H' then
    -- Lua's numbers are exact only up to 2^53, so billions and the rest are added up apart.
    local function add(sum, text)
      local sign, digits = string.match(text, '^(%-?)(%d+)$')
      if not digits then return end
      sum[1] = sum[1] + tonumber(sign .. '0' .. string.sub(digits, 1, -10))
      sum[2] = sum[2] + tonumber(sign .. string.sub(digits, -9))
    end
    local counter, highest, lowest = ' (%x*):(%d+):(%-?%d+)', {}, {}
    for field in string.gmatch(details, counter) do highest[field], lowest[field] = {0, 0}, {0, 0} end
    for field, up, down in string.gmatch(details .. '\n' .. holders, counter) do
      if highest[field] then add(highest[field], up) add(lowest[field], down) end
    end
    for field, high in pairs(highest) do
      local low = lowest[field]
      local name = string.gsub(field, '..', function(hex) return string.char(tonumber(hex, 16)) end)
      local value
      if letters == 'H' then value = redis.pcall('HGET', key, name) else value = redis.pcall('GET', key) end
      if type(value) == 'string' then add(high, value) add(low, value) end
      if (high[1] - 9223372036) * 1e9 + (high[2] - 854775807) > 0
          or (low[1] + 9223372036) * 1e9 + (low[2] + 854775808) < 0 then
        return oldest, true
      end
    end
  end
end
)lua";

// Refuses a newer format, and any lock that is in the way. It leaves the stored identity in
// `identity`, and the holders of the keys that it will share in `sharers`.
inline constexpr std::string_view check_start = R"lua(
locks, uses = cmsgpack.unpack(ARGV[1])
local first = 1
repeat
  local last = math.min(first + batch - 1, #locks)
  local found = call('HMGET', state, 'format', 'identity', unpack(locks, first, last))
  if found[1] and found[1] ~= format and found[1] ~= '1' then return {'format', found[1]} end
  identity = found[2]
  for i = first, last do
    local holders = found[i - first + 3]
    if holders then
)lua";
// find_blocker goes between the two, so that it is made only if a key is held.
inline constexpr std::string_view check_end = R"lua(
      local key = string.sub(locks[i], #'lock:' + 1)
      local blocker, may_starve = find_blocker(key, holders, uses[i])
      if blocker then
        return {'held', key, call('HGET', state, 'branch:' .. blocker), may_starve and 1 or 0}
      end
      sharers = sharers or {}
      sharers[i] = holders
    end
  end
  first = last + 1
until first > #locks
)lua";

// A user who may not look for reservations ignores them.
inline constexpr std::string_view honour_reservations = R"lua(
if #uses > 0 and ARGV[9] ~= 'reserving' then
  local prefix, names = string.sub(state, 1, -#'state' - 1) .. 'wanted:', {}
  for i = 1, math.min(#uses, batch) do names[i] = prefix .. string.sub(locks[i], #'lock:' + 1) end
  local count = redis.pcall('EXISTS', unpack(names))
  if type(count) == 'number' and count > 0 then return {'reserved'} end
end
)lua";

// Stores `fields` together with the locks of the transaction `id`.
inline constexpr std::string_view take = R"lua(
local count = #fields
for i = 1, #locks do
  if count >= batch then
    call('HSET', state, unpack(fields, 1, count))
    count = 0
  end
  local holders = uses[i] and (sharers and sharers[i] or '') .. id .. ' ' .. uses[i] .. '\n' or id
  fields[count + 1], fields[count + 2], count = locks[i], holders, count + 2
end
call('HSET', state, unpack(fields, 1, count))
)lua";

// Removes the branch `id` and its locks, and leaves the shared ones to their other holders.
inline constexpr std::string_view release = R"lua(
local first = 1
repeat
  local last = math.min(first + batch - 1, #locks)
  local shared = first <= #uses and call('HMGET', state, unpack(locks, first, math.min(last, #uses)))
  call('HDEL', state, label_field, body_field, unpack(locks, first, last))
  for i = 1, shared and #shared or 0 do
    local holders, own = shared[i] or '', id .. ' ' .. uses[first + i - 1] .. '\n'
    if holders ~= own then
      local from, to = string.find(holders, own, 1, true)
      if from then holders = string.sub(holders, 1, from - 1) .. string.sub(holders, to + 1) end
      if holders ~= '' then call('HSET', state, locks[first + i - 1], holders) end
    end
  end
  first = last + 1
until first > #locks
)lua";

}  // namespace jtx::detail::redis::lock_script
