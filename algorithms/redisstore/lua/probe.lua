-- Tries each command that the other scripts use, on a string KEYS[1] and a list
-- KEYS[2] that it leaves deleted. Returns the name and the error of each that fails.
local text, list, failures = KEYS[1], KEYS[2], {}

local function try(name, ...)
  local answer = redis.pcall(name, ...)
  local failed = type(answer) == 'table' and answer.err
  if failed then
    failures[#failures + 1] = name
    failures[#failures + 1] = failed
  end
  return not failed
end

try('TIME')
try('MGET', text)
try('SET', text, '', 'PX', '1000')
try('LINDEX', list, '0')
try('LLEN', list)
try('LRANGE', list, '0', '0')
try('LTRIM', list, '0', '0')
if try('LREM', list, '0', '') and try('PEXPIRE', list, '1000') and try('RPUSH', list, '') then
  try('LSET', list, '0', '')
  try('LREM', list, '0', '')
end
try('DEL', text)
return failures
