-- The stored form of a counter, version 1. Numbers are unsigned and big-endian,
-- with their size in bytes:
--
--   version 1, whether a gap follows 1, instant written 7, period 6, [end of the gap 7]
--   buckets and fixed window:  units used 6, part of the next 6
--   sliding log:               sum of the marks 6
--   sliding counter:           slices 1, size of a count 1, the counts from the newest back
--
-- It is the value of a string, or for a log the first element of a list.
local values = ...
local pack, unpackBytes = struct.pack, struct.unpack
local VERSION, LOG, SLICED = 1, 5, 6

-- Reads the state of s, if there is one, and reports whether it could.
local function fetch(s)
  local value = values[s.index]
  if s.kind == LOG then value = redis.pcall('LINDEX', s.key, '0') end
  if not value then return true end
  if type(value) ~= 'string' or #value < 15 or string.byte(value) ~= VERSION then return false end
  local gapped, from
  gapped, s.written, s.storedPeriod, from = unpackBytes('>BI7I6', value, 2)
  local size = #value - 15 - gapped * 7
  if gapped > 1 or size < 3 then return false end
  if gapped == 1 then s.next, from = unpackBytes('>I7', value, from) end
  if s.kind == LOG then
    if size ~= 6 then return false end
    s.stored = unpackBytes('>I6', value, from)
  elseif s.kind == SLICED then
    local width
    s.storedSlices, width, from = unpackBytes('BB', value, from)
    if width < 1 or width > 6 or (size - 2) % width ~= 0 or size - 2 > 61 * width then return false end
    s.counts = { unpackBytes('>' .. string.rep('I' .. width, (size - 2) / width), value, from) }
    s.counts[#s.counts] = nil -- the position after the last
  else
    if size ~= 12 then return false end
    s.stored, s.storedPart = unpackBytes('>I6I6', value, from)
  end
  return true
end

-- Writes the state of s: a log's at once, any other when the batch ends.
local function save(s)
  local value = pack('>BBI7I6', VERSION, s.next > 0 and 1 or 0, s.written, s.storedPeriod)
  if s.next > 0 then value = value .. pack('>I7', s.next) end
  if s.kind == LOG then
    redis.call('LSET', s.key, '0', value .. pack('>I6', s.stored))
  elseif s.kind == SLICED then
    local width, largest = 1, math.max(unpack(s.counts))
    while largest >= 256 ^ width do width = width + 1 end
    values[s.index] = value .. pack('>BB' .. string.rep('I' .. width, #s.counts), s.storedSlices, width, unpack(s.counts))
  else
    values[s.index] = value .. pack('>I6I6', s.stored, s.storedPart)
  end
end

return fetch, save
