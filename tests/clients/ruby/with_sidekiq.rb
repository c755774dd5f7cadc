# frozen_string_literal: true

# Sidekiq, with two processes: plain, scheduled and retried jobs. The workers load this file too.

require 'sidekiq'

ENV['REDIS_URL'] = "redis://127.0.0.1:#{ENV.fetch('PORT')}/0"
Sidekiq.options[:poll_interval_average] = 0.2

# Does a job. One that is flaky fails at its first attempt.
class Finish
  include Sidekiq::Worker
  sidekiq_options retry: 2

  def perform(job, is_flaky)
    Sidekiq.redis do |redis|
      raise 'the first attempt fails' if is_flaky && redis.incr("attempts:#{job}") == 1

      redis.hincrby('done', job, 1)
    end
  end
end

if $PROGRAM_NAME == __FILE__
  require 'sidekiq/api'

  jobs = Integer(ENV.fetch('JOBS'))
  workers = Array.new(2) { Process.spawn('sidekiq', '--require', File.expand_path(__FILE__), '--concurrency', '4') }
  begin
    jobs.times { |job| job % 10 == 1 ? Finish.perform_in(1, job, false) : Finish.perform_async(job, job % 10 == 2) }
    until Sidekiq.redis { |redis| redis.hlen('done') } >= jobs
      # Sidekiq's own wait before a retry is up to half a minute.
      Sidekiq::RetrySet.new.retry_all
      sleep 0.1
    end
  ensure
    workers.each { |worker| Process.kill('TERM', worker) }
    Process.waitall
  end
  stats = Sidekiq::Stats.new
  left = stats.enqueued + stats.scheduled_size + stats.retry_size + stats.dead_size
  abort "#{left} jobs are left" unless left.zero?
end
