-- Sends the requests of a file, which are separated by zero bytes, and counts the answers that
-- lack an expected text: a failure of the app protocol is HTTP 200 too.
-- Arguments: the file, the text, and "once" to count it as a failure if the requests run out.
local requests, at, expected, once, threads = {}, 0, "", false, {}
good, bad = 0, 0

function setup(thread) table.insert(threads, thread) end

function init(args)
  local file = assert(io.open(args[1], "rb"))
  for text in file:read("*a"):gmatch("%Z+") do requests[#requests + 1] = text end
  expected, once = args[2], args[3] == "once"
end

function request()
  if once and at == #requests then bad = bad + 1 end
  at = at % #requests + 1
  return requests[at]
end

function response(status, _, body)
  if status == 200 and (body or ""):find(expected, 1, true) then good = good + 1 else bad = bad + 1 end
end

function done(summary, latency)
  local e = summary.errors
  io.write(string.format("result %d %d %d %d\n", threads[1]:get("good"),
    threads[1]:get("bad") + e.connect + e.read + e.write + e.timeout, summary.duration, latency:percentile(99)))
end
