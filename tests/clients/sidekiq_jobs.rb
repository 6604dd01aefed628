# Loaded by a Sidekiq worker. As a program, it sends the jobs that it is given.
require "sidekiq"
ENV["REDIS_URL"] = ENV["QUEUE_URL"]

class InvoiceJob
  include Sidekiq::Job

  def perform(_person, id)
    File.write("#{id}.ran", "")
    sleep 0.02 while id.end_with?("_slow") && !File.exist?("go")
  end
end

if $PROGRAM_NAME == __FILE__
  ARGV.each { |id| InvoiceJob.perform_async(id[/user-(\w+?)_/, 1], id) }
  $stdout.puts "sent"
  $stdout.flush
  sleep 0.02 until File.exist?("#{ARGV.last}.ran")
  puts "result of #{ARGV.last}"
end
