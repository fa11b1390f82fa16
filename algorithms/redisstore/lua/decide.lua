-- One request on several counters: the twin of meter.Decide and Rule.Refund.
-- protocol.go describes the bytes that come in and go out.
local fetch, save, meterOf, lives, now, grace = ...
local min, max = math.min, math.max
local VETO, REFUND, PEEK, SERIES, EXISTS = 3, 4, 6, 7, 8
local STEP, TERMS = 79, 10 -- bytes
local LEAKY, LOG = 2, 5
local ELSEWHERE = 255 -- the pool is in another hash slot, and was read beforehand

local function parse(batch, from)
  local index, cost, n, period, soft, top, size, gap, instant, span, kind, slices, shadow, countDenied, pool, after =
    struct.unpack('<HdddddddddBBBBB', batch, from)
  return {
    index = index, key = KEYS[index], cost = cost, n = n, period = period, soft = soft, top = top, size = size,
    gap = gap, instant = instant, span = span, kind = kind, slices = slices, shadow = shadow == 1,
    countDenied = countDenied == 1, pool = pool, meter = meterOf(kind),
    written = 0, stored = 0, storedPart = 0, next = 0, used = 0, part = 0, delay = 0,
  }, after
end

local function wait(s, level) return s.used <= level and 0 or s.meter.wait(s, level) end
local function gapLeft(s) return max(0, min(s.next, s.written + s.gap) - s.at) end
local function closed(s) return s.n == 0 or s.cost > (s.pool ~= 0 and s.top or s.soft) end
local function fromNow(s, span) return span == 0 and 0 or s.at - now + span end

-- The time from now until the pool of s is under half used.
local function poolWait(s, steps)
  if s.pool == ELSEWHERE then return s.span end
  local pool = steps[s.pool]
  return fromNow(pool, wait(pool, math.floor((pool.size - 1) / 2)))
end

local function retry(s, steps)
  if closed(s) then return s.period end
  local cost, soonest = max(s.cost, 1), math.huge
  if cost <= s.soft then soonest = fromNow(s, wait(s, s.soft - cost)) end
  if s.pool ~= 0 then soonest = min(soonest, max(fromNow(s, wait(s, s.top - cost)), poolWait(s, steps))) end
  return max(soonest, fromNow(s, gapLeft(s)))
end

local function commit(s, callAllowed)
  s.spent = s.cost > 0 and s.allowed and callAllowed
  if s.spent then
    if s.kind == LEAKY then s.delay = wait(s, 0) end
    if s.gap > 0 then s.next = s.at + s.gap end
  elseif s.allowed or not s.countDenied or closed(s) then
    return
  end
  s.meter.add(s)
  s.written, s.storedPeriod = s.at, s.period
  save(s)
end

local function refund(s)
  if s.storedPeriod == s.period and s.written >= s.instant then
    if s.next == s.instant + s.gap then s.next = 0 end
    s.meter.refund(s, s.instant, s.span)
    save(s)
    if s.kind ~= LOG then lives[s.index] = lives[s.index] or 0 end
  end
  s.cost = 0 -- the answer is a look at what is left
end

-- Even a denial may put the expiry off, because the limit may have been made slower.
local function expire(s, reset)
  local life = math.floor((s.at - now + max(reset, gapLeft(s))) / 1000) + grace
  if s.kind == LOG then
    redis.call('PEXPIRE', s.key, string.format('%.0f', life))
  else
    lives[s.index] = life
  end
end

local function blank(flags, count) return string.rep(struct.pack('<Bddddd', flags, 0, 0, 0, 0, 0), count) end

-- The series under way: whether it has stopped, and the groups that were denied.
local stopped, denied

-- Applies the terms of a series, which begin at from, to steps that were judged.
local function applyTerms(steps, batch, from, group, vetoed)
  local allowed = not vetoed
  for _, s in ipairs(steps) do
    local enforcedBy
    s.maxDelay, enforcedBy, s.shared, from = struct.unpack('<dBB', batch, from)
    if not s.allowed and enforcedBy > 0 and steps[enforcedBy].used == 0 then s.allowed, s.cost = true, 0 end
    allowed = allowed and (s.allowed or s.shadow)
  end
  local fits, own = allowed, vetoed
  for _, s in ipairs(steps) do
    if fits and s.kind == LEAKY and s.maxDelay > 0 and s.cost > 0 and wait(s, 0) > s.maxDelay then
      allowed, s.allowed, s.countDenied, s.delay = false, false, false, wait(s, 0)
    end
    own = own or not s.allowed and not s.shadow and s.shared == 0
  end
  if own then denied[group] = true elseif not allowed then stopped = true end
  return allowed
end

-- Returns the outcomes of the request at from, and where the next one starts.
return function(batch, from)
  local op, count = string.byte(batch, from, from + 1)
  local after, group, follows, vetoed, terms = from + 2 + count * STEP, nil, nil, nil, nil
  if op == SERIES then
    group, follows, vetoed, terms = struct.unpack('<HBB', batch, after)
    after = terms + count * TERMS
    if follows == 0 then stopped, denied = false, {} end
    if stopped or denied[group] then return blank(0, count), after end
  end

  local steps, readable = {}, true
  from = from + 2
  for i = 1, count do
    steps[i], from = parse(batch, from)
    readable = readable and fetch(steps[i])
  end
  if not readable then
    stopped = true
    return blank(4, count), after
  end
  if op == EXISTS then return blank(steps[1].storedPeriod and 1 or 0, count), after end

  for _, s in ipairs(steps) do
    if op == REFUND then refund(s) end
    s.at = max(now, s.written)
    if s.storedPeriod and s.n > 0 then s.meter.read(s, op == PEEK) end
  end
  local allowed = op ~= VETO
  for _, s in ipairs(steps) do
    local ceiling = s.pool ~= 0 and poolWait(s, steps) == 0 and s.top or s.soft
    s.allowed = s.n > 0 and (s.cost == 0 or s.used + s.cost <= ceiling and gapLeft(s) == 0)
    allowed = allowed and (s.allowed or s.shadow)
  end
  if op == SERIES then allowed = applyTerms(steps, batch, terms, group, vetoed == 1) end
  if op ~= PEEK then
    for _, s in ipairs(steps) do commit(s, allowed) end
  end

  local outcomes = ''
  for _, s in ipairs(steps) do
    local reset = wait(s, 0)
    if op ~= PEEK and s.cost > 0 and s.n > 0 and s.storedPeriod then expire(s, reset) end
    outcomes = outcomes .. struct.pack('<Bddddd', (s.allowed and 1 or 0) + (s.spent and 2 or 0), s.at, s.used,
      (not s.allowed or s.cost == 0) and retry(s, steps) or 0, reset, s.delay)
  end
  return outcomes, after
end
