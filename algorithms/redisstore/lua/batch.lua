-- Runs the requests in ARGV[1], in order and at one instant. Each string is read
-- once before them and written once after, with its expiry. The functions state,
-- meters and decide are the files of those names.
local call, pack, unpackBytes, floor = redis.call, struct.pack, struct.unpack, math.floor
local QUICK, RESET = 1, 5
local REQUEST = 81 -- bytes, with one step
local batch, keys = ARGV[1], KEYS
if #keys == 0 then return '' end

-- grace is the milliseconds that a key outlives its use. Redis expires keys by
-- its own clock, which an instant from the caller does not follow.
local now, grace = ARGV[2], 2
if now then
  now, grace = tonumber(now), 3600000
else
  local time = call('TIME')
  now = time[1] * 1000000 + time[2]
end

local values = call('MGET', unpack(keys))
local lives = {} -- of the values to write, in milliseconds; 0 keeps the expiry
local answers, answered, from, general = {}, 0, 1, nil

while from <= #batch do
  local op, count, index, cost, n, period, soft, top = unpackBytes('<BBHddddd', batch, from)
  local answer

  -- The short way for the usual request: one smooth token bucket with no gap and
  -- no pool, whose products fit a double. It leaves any unusual state undone.
  if op == QUICK then
    local value, head, written, storedPeriod, used, part = values[index], 256, now, period, 0, 0
    if value and #value == 27 then head, written, storedPeriod, used, part = unpackBytes('>HI7I6I6I6', value)
    elseif value then head = nil end
    if head == 256 and storedPeriod == period and used <= top and written <= now then
      local owed = used * period - part - (now - written) * n -- in 1/period of a unit
      if owed < 0 then owed = 0 end
      local flags, retry, over = 3, 0, owed + (cost - soft) * period
      if over > 0 then flags, retry = 0, floor((over + n - 1) / n) else owed = owed + cost * period end
      local reset = floor((owed + n - 1) / n)
      part = -owed % period
      used = (owed + part) / period
      if over <= 0 then values[index] = pack('>HI7I6I6I6', 256, now, period, used, part) end
      lives[index] = floor(reset / 1000) + grace
      answer, from = pack('<Bddddd', flags, now, used, retry, reset, 0), from + REQUEST
    end
  elseif op == RESET then
    for i = 0, count - 1 do
      index = unpackBytes('<H', batch, from + 2 + i * (REQUEST - 2))
      call('DEL', keys[index])
      values[index], lives[index] = false, nil
    end
    answer, from = string.rep(pack('<Bddddd', 0, 0, 0, 0, 0, 0), count), from + 2 + count * (REQUEST - 2)
  end

  if not answer then
    if not general then
      local fetch, save = state(values)
      general = decide(fetch, save, meters(save), lives, now, grace)
    end
    answer, from = general(batch, from)
  end
  answered = answered + 1
  answers[answered] = answer
end

for index, life in pairs(lives) do
  if life == 0 then
    call('SET', keys[index], values[index], 'KEEPTTL')
  else
    call('SET', keys[index], values[index], 'PX', string.format('%d', life))
  end
end
return answered == 1 and answers[1] or table.concat(answers)
