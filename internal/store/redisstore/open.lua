-- Stores a state if Redis has none. Returns "format", or the origin, the state and the
-- stream's last item, all read at the same moment.
local revoked, changes, meta = KEYS[1], KEYS[2], KEYS[3]
local format, origin, mark, whereEmpty, whereUsed = unpack(ARGV)

local found = redis.call('HGET', revoked, 'format')
if found and found ~= format then return 'format' end

local stateless = not found or not redis.call('HGET', meta, 'state')
if stateless or redis.call('XLEN', changes) == 0 then
  redis.call('XADD', changes, '*', 'mark', mark, 'entries', '', 'lists', 0)
end
if stateless then
  redis.call('HSET', meta, 'origin', origin, 'state', found and whereUsed or whereEmpty)
  redis.call('HSET', revoked, 'format', format)
end

local last = redis.call('XREVRANGE', changes, '+', '-', 'COUNT', 1)[1]
return {redis.call('HGET', meta, 'origin') or '', redis.call('HGET', meta, 'state'), last[1], unpack(last[2])}
