-- ARGV: fence (unused), the time, the end of a new window, its length; all in milliseconds.
local resets_at = redis.call('HGET', KEYS[1], 'resetsAt')
if resets_at and tonumber(ARGV[2]) < tonumber(resets_at) then
  return { redis.call('HINCRBY', KEYS[1], 'hits', 1), resets_at }
end
redis.call('HSET', KEYS[1], 'hits', 1, 'resetsAt', ARGV[3])
redis.call('PEXPIRE', KEYS[1], ARGV[4])
return { 1, ARGV[3] }
