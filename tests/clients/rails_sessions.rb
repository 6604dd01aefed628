# Rails' own session store on its Redis cache. `login ID...` prints new sessions, and `who SESSION...` their users.
require "active_support/all"
require "action_dispatch"
require "rack/mock"

site = lambda do |env|
  session = env["rack.session"]
  if (id = env["PATH_INFO"][/\d+/])
    session["warden.user.user.key"] = [[id.to_i], "$2a$12$SECRET"] # as Devise writes it
    session["town"] = "Köln"
    session["basket"] = "tea " * 400 if id == "7" # enough for Rails to compress it
  end
  [200, {}, [(session["warden.user.user.key"]&.dig(0, 0) || "nobody").to_s]]
end
cache = ActiveSupport::Cache::RedisCacheStore.new(url: ENV["REDIS_URL"], error_handler: ->(exception:, **) { raise exception })
browser = Rack::MockRequest.new(ActionDispatch::Cookies.new(ActionDispatch::Session::CacheStore.new(site, cache: cache)))

command, *arguments = ARGV
arguments.each do |argument|
  if command == "login"
    puts browser.get("/login/#{argument}").headers["Set-Cookie"][/_session_id=(\w+)/, 1]
  else
    puts browser.get("/", "HTTP_COOKIE" => "_session_id=#{argument}").body
  end
end
