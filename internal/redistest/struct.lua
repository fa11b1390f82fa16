-- Redis gives scripts a library named struct, and miniredis does not. This is as
-- much of it as the store uses: B, H, In and d, for whole numbers from 0.
local struct = {}
do
  -- Calls visit with the size of each field, whether it is a double, and whether it is big-endian.
  local function each(format, visit)
    for letter, digits in string.gmatch(format, '(%a)(%d*)') do
      visit(tonumber(digits) or ({ B = 1, H = 2, d = 8 })[letter], letter == 'd', string.sub(format, 1, 1) == '>')
    end
  end

  function struct.pack(format, ...)
    local values, taken, text = { ... }, 0, ''
    each(format, function(size, double, big)
      taken = taken + 1
      local n, head, bytes = values[taken], 0, {}
      if double and n > 0 then
        local fraction, exponent = math.frexp(n)
        n, head = (fraction * 2 - 1) * 2 ^ 52, (exponent + 1022) * 16
      end
      for i = 1, size do
        if i == 7 then n = n + head end
        bytes[big and size + 1 - i or i], n = n % 256, math.floor(n / 256)
      end
      for i = 1, size do text = text .. string.char(bytes[i]) end
    end)
    return text
  end

  function struct.unpack(format, text, from)
    local values, at = {}, from or 1
    each(format, function(size, double, big)
      local n, exponent = 0, 0
      for i = size, 1, -1 do
        n = n * 256 + string.byte(text, big and at + size - i or at + i - 1)
        if double and i == 7 then exponent, n = math.floor(n / 16), n % 16 end
      end
      values[#values + 1], at = exponent > 0 and (1 + n / 2 ^ 52) * 2 ^ (exponent - 1023) or n, at + size
    end)
    values[#values + 1] = at
    return unpack(values)
  end
end
