-- The arithmetic of limits: the twin of package meter, which explains it.
--
-- A step s holds its rule (kind, n, period, slices, soft, top), what was stored
-- (written, storedPeriod, stored, storedPart, storedSlices, counts) and the same
-- brought forward to s.at (used, part, shift). Each meter has read, wait, add and
-- refund. A log's marks stay in its list, behind the state.
local save = ...
local call, floor, min, max = redis.call, math.floor, math.min, math.max
local SMOOTH, LEAKY, INTERVAL, FIXED, LOG, SLICED = 1, 2, 3, 4, 5, 6

-- Some versions of Redis pass a number on in exponent form.
local function int(n) return string.format('%.0f', n) end

-- The quotient and remainder of (a*b + c) / d. Past what a double holds, a is
-- taken five bits at a time. A quotient above 2^53 is only ever compared.
local function mulDiv(a, b, c, d)
  local sum = a * b + c
  if sum < 2 ^ 52 then return floor(sum / d), sum % d end
  local whole, rest, q, r, place = floor(b / d), b % d, 0, 0, 2 ^ 50
  while place >= 1 do
    local digit = floor(a / place)
    r = r * 32 + digit * rest
    q, r, a, place = q * 32 + digit * whole + floor(r / d), r % d, a - digit * place, place / 32
  end
  return q + floor((r + c) / d), (r + c) % d
end

local function drainTime(s, units, part)
  return (mulDiv(units - 1, s.period, s.period - part + s.n - 1, s.n))
end

local function lower(s, units, short)
  s.stored, s.storedPart = s.stored - units, s.storedPart - short
  if s.storedPart < 0 then s.stored, s.storedPart = s.stored + 1, s.storedPart + s.period end
  if s.stored <= 0 then s.stored, s.storedPart = 0, 0 end
end

local function addToBucket(s)
  s.used = min(s.used + s.cost, s.top)
  s.stored, s.storedPart = s.used, s.part
end

local function smooth()
  return {
    read = function(s)
      local used, part = s.stored, s.storedPart
      if used > s.top then
        used, part = s.top, 0
      elseif s.storedPeriod ~= s.period then
        part = mulDiv(part, s.period, 0, s.storedPeriod)
      end
      local drained, rest = mulDiv(s.at - s.written, s.n, part, s.period)
      if drained < used then s.used, s.part = used - drained, rest end
    end,
    wait = function(s, level) return drainTime(s, s.used - level, s.part) end,
    add = addToBucket,
    refund = function(s, at, reset)
      if s.kind == SMOOTH then
        local drained, rest = mulDiv(s.written - at, s.n, 0, s.period)
        if drained < s.cost then lower(s, s.cost - drained, rest) end
      elseif s.stored > 0 and s.written + drainTime(s, s.stored, s.storedPart) == at + reset then
        lower(s, s.cost, 0)
      end
    end,
  }
end

local function stepped()
  local function refill(s) return s.kind == FIXED and s.top or s.n end
  local function afterRefills(s, used, from, to)
    return max(0, used - (floor(to / s.period) - floor(from / s.period)) * refill(s))
  end
  return {
    read = function(s) s.used = afterRefills(s, min(s.stored, s.top), s.written, s.at) end,
    wait = function(s, level)
      return floor((s.used - level + refill(s) - 1) / refill(s)) * s.period - s.at % s.period
    end,
    add = addToBucket,
    refund = function(s, at) lower(s, afterRefills(s, s.cost, at, s.written), 0) end,
  }
end

local function log()
  -- A count of 1 is left out, so that Redis keeps the mark as an integer.
  local function format(at, count) return count == 1 and int(at) or int(at) .. ' ' .. int(count) end
  local function parse(mark)
    local at, count = string.match(mark, '^(%d+) ?(%d*)$')
    return tonumber(at), tonumber(count) or 1
  end

  -- Yields the index, instant and count of each mark, oldest first, reading
  -- few at first because most walks end at once.
  local function marks(s)
    local page, before, index = {}, 0, 0
    return function()
      index = index + 1
      if index > before + #page then
        page, before = call('LRANGE', s.key, int(index), int(index + min(3 * index - 2, 1000))), index - 1
      end
      if page[index - before] then return index, parse(page[index - before]) end
    end
  end

  -- Drops the oldest marks. The last of them gives its place to the state.
  local function drop(s, count)
    if count > 0 then call('LTRIM', s.key, int(count), '-1') end
  end

  return {
    -- With readOnly, the marks that are a period old stay in the list.
    read = function(s, readOnly)
      local old = 0
      for index, at, count in marks(s) do
        if at + s.period > s.at then break end
        old, s.stored = index, s.stored - count
      end
      s.used = s.stored
      if old > 0 and not readOnly then
        drop(s, old)
        save(s)
      end
    end,
    wait = function(s, level)
      if level == 0 then return parse(call('LINDEX', s.key, '-1')) + s.period - s.at end
      local left = s.used
      for _, at, count in marks(s) do
        if at + s.period > s.at then left = left - count end
        if left <= level then return at + s.period - s.at end
      end
    end,
    add = function(s)
      if not s.storedPeriod then call('RPUSH', s.key, '') end
      local at, count
      if s.used > 0 and s.written == s.at then at, count = parse(call('LINDEX', s.key, '-1')) end
      if at == s.at then
        call('LSET', s.key, '-1', format(at, count + s.cost))
      else
        call('RPUSH', s.key, format(s.at, s.cost))
      end
      local excess = s.used + s.cost - s.top
      if excess > 0 then
        for index, oldest, units in marks(s) do
          if units > excess then
            if excess > 0 then call('LSET', s.key, int(index), format(oldest, units - excess)) end
            drop(s, index - 1)
            break
          end
          excess = excess - units
        end
      end
      s.used = min(s.used + s.cost, s.top)
      s.stored = s.used
    end,
    refund = function(s, spentAt)
      local low, high = 1, call('LLEN', s.key) - 1
      while low <= high do
        local middle = floor((low + high) / 2)
        local mark = call('LINDEX', s.key, int(middle))
        local at, count = parse(mark)
        if at == spentAt then
          s.stored = s.stored - min(s.cost, count)
          if count > s.cost then return call('LSET', s.key, int(middle), format(at, count - s.cost)) end
          return call('LREM', s.key, '-1', mark)
        end
        if at < spentAt then low = middle + 1 else high = middle - 1 end
      end
    end,
  }
end

local function sliced()
  local function slice(s, at)
    local scaled = at % s.period * s.slices
    return floor(at / s.period) * s.slices + floor(scaled / s.period), scaled % s.period
  end
  local function counts(s)
    if s.storedPeriod == s.period and s.storedSlices == s.slices then return s.counts end
    local sum = 0
    for _, n in ipairs(s.counts or {}) do sum = min(sum + n, s.top) end
    return { sum }
  end
  return {
    read = function(s)
      local index, into = slice(s, s.at)
      s.shift = index - slice(s, s.written)
      for i, n in ipairs(counts(s)) do
        local age = i - 1 + s.shift
        if age < s.slices then
          s.used = s.used + n
        elseif age == s.slices then
          s.used = s.used + mulDiv(n, s.period - into, 0, s.period)
        end
      end
    end,
    wait = function(s, level)
      local _, into = slice(s, s.at)
      for i, n in ipairs(counts(s)) do
        if n > level then
          local scaled = (s.slices - i - s.shift + 2) * s.period - mulDiv(level, s.period, s.period - 1, n) - into
          return floor((scaled + s.slices - 1) / s.slices)
        end
        level = level - n
      end
      return 0
    end,
    add = function(s)
      local old, new, shift = counts(s), {}, s.shift or 0
      for i = 1, min(#old + shift, s.slices + 1) do new[i] = old[i - shift] or 0 end
      local added = max(0, min(s.cost, s.top - (new[1] or 0)))
      new[1] = (new[1] or 0) + added
      s.counts, s.storedSlices, s.used, s.shift = new, s.slices, s.used + added, 0
    end,
    refund = function(s, at)
      local i = slice(s, s.written) - slice(s, at) + 1
      if s.storedSlices == s.slices and s.counts[i] then s.counts[i] = max(0, s.counts[i] - s.cost) end
    end,
  }
end

-- Redis runs all of this anew for each script, so a meter is made only if it is used.
local makers, made = { [SMOOTH] = smooth, [LEAKY] = smooth, [INTERVAL] = stepped, [FIXED] = stepped, [LOG] = log, [SLICED] = sliced }, {}
return function(kind)
  made[kind] = made[kind] or makers[kind]()
  return made[kind]
end
