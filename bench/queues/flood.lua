-- wrk's part in flood_test.go. The arguments are the file with the body, and the milliseconds to rest after each answer.
function init(args)
  wrk.method = "POST"
  wrk.body = assert(io.open(args[1])):read("*a")
  wrk.headers["Sluice-Key"] = "flood"
  rest = tonumber(args[2])
end

function delay()
  return rest
end

function done(summary, latency)
  local e = summary.errors
  io.write(string.format("flood %d %d %d %d %d\n", summary.requests, summary.duration,
    latency:percentile(50), latency:percentile(99), e.connect + e.read + e.write + e.timeout))
end
