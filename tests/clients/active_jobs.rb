# Loaded by a Sidekiq worker. As a program, it sends ActiveJobs whose arguments are records.
ENV["REDIS_URL"] = ENV["QUEUE_URL"]
require "active_job"
require "global_id"
require "sidekiq"

GlobalID.app = "shop"
ActiveJob::Base.queue_adapter = :sidekiq
ActiveJob::Base.logger = Logger.new(nil)

Record = Struct.new(:id) do
  include GlobalID::Identification

  def self.find(id) = new(id)
end
class User < Record; end
class Order < Record; end

class MailJob < ActiveJob::Base
  def perform(_order, to:) = File.write("invoice-#{to.id}.ran", "")
end

class ShipJob < ActiveJob::Base
  def perform(order) = File.write("order-#{order.id}.ran", "")
end

if $PROGRAM_NAME == __FILE__
  MailJob.perform_later(Order.new(8), to: User.new(7))
  MailJob.perform_later(Order.new(7), to: User.new(8))
  ShipJob.perform_later(Order.new(7))
  puts "sent"
end
