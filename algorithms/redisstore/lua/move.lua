-- Moves a counter to another key, and adds it to any that is there. ARGV[1] is the
-- counter's rule, ARGV[2] an instant or '', and ARGV[3] says what to do:
--
--   move  from KEYS[1] to KEYS[2]
--   take  KEYS[1] away, and return its contents
--   give  KEYS[1] the contents that follow in ARGV
--
-- Contents are a list's elements, or a string as a list of one. The caller has seen
-- that both states can be read. The functions state and meters are the files of those names.
local call, floor, min, max = redis.call, math.floor, math.min, math.max
local LOG, SLICED = 5, 6
local kind, n, period, slices, top, gap = struct.unpack('<dddddd', ARGV[1])
local values = {}
local fetch, save = state(values)
local meter = meters(save)(kind)

local now, grace = tonumber(ARGV[2]), 3600000 -- as in batch.lua
if not now then
  local time = call('TIME')
  now, grace = time[1] * 1000000 + time[2], 2
end

local function int(number) return string.format('%.0f', number) end

local function take(key)
  local contents = kind == LOG and call('LRANGE', key, '0', '-1') or call('MGET', key)
  if not contents[1] then return {} end
  call('DEL', key)
  return contents
end

-- Returns a step with the state that is values[index], or for a log the head of the list at key.
local function load(key, index)
  local s = {
    key = key, index = index, kind = kind, n = n, period = period, slices = slices, top = top,
    cost = 0, written = 0, stored = 0, storedPart = 0, next = 0, used = 0, part = 0,
  }
  assert(fetch(s), 'a counter cannot be read')
  return s
end

-- Appends to the list of s the marks of both logs that still count, oldest first.
local function mergeMarks(s, logs)
  local counts, instants, marks = {}, {}, {}
  for _, log in ipairs(logs) do
    for i = 2, #log do
      local at, count = string.match(log[i], '^(%d+) ?(%d*)$')
      at, count = tonumber(at), tonumber(count) or 1
      if at + period > s.at then
        if not counts[at] then instants[#instants + 1] = at end
        counts[at], s.used = (counts[at] or 0) + count, s.used + count
      end
    end
  end
  table.sort(instants)
  for i, at in ipairs(instants) do marks[i] = counts[at] == 1 and int(at) or int(at) .. ' ' .. int(counts[at]) end
  for first = 1, #marks, 1000 do call('RPUSH', s.key, unpack(marks, first, min(first + 999, #marks))) end
  s.stored = s.used
end

-- Adds to s what is in use in old, once both are brought forward to s.at.
local function mergeCounts(s, old)
  old.at = s.at
  if s.storedPeriod then meter.read(s) end
  meter.read(old)
  if kind == SLICED then
    meter.add(s) -- of nothing, which lines the slices up
    meter.add(old)
    for i, count in ipairs(old.counts) do s.counts[i] = min((s.counts[i] or 0) + count, top) end
    s.used = s.used + old.used
  else
    s.cost, s.part = old.used, max(s.part, old.part)
    meter.add(s)
  end
end

local function give(key, contents)
  if #contents == 0 then return end
  if kind ~= LOG then values[1], values[2] = call('MGET', key)[1], contents[1] end
  local s, present = load(key, 1), nil
  if kind == LOG then
    present = take(key)
    call('RPUSH', key, contents[1])
  end
  local old = load(key, 2)
  s.at, s.next = max(now, s.written, old.written), max(s.next, old.next)
  if kind == LOG then mergeMarks(s, { present, contents }) else mergeCounts(s, old) end
  s.written, s.storedPeriod = s.at, period
  save(s)

  local lasts = max(s.used > 0 and meter.wait(s, 0) or 0, min(s.next - s.at, gap))
  local life = int(floor((s.at - now + lasts) / 1000) + grace)
  if kind == LOG then call('PEXPIRE', key, life) else call('SET', key, values[1], 'PX', life) end
end

if ARGV[3] == 'take' then return take(KEYS[1]) end
if ARGV[3] == 'move' then
  give(KEYS[2], take(KEYS[1]))
else
  local contents = {}
  for i = 4, #ARGV do contents[i - 3] = ARGV[i] end
  give(KEYS[1], contents)
end
return {}
