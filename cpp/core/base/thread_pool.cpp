#include "core/base/thread_pool.hpp"

#include <pthread.h>

#include <algorithm>
#include <atomic>
#include <chrono>
#include <condition_variable>
#include <exception>
#include <mutex>
#include <system_error>
#include <thread>

namespace diffphase {
namespace {

using Clock = std::chrono::steady_clock;
using std::size_t;

constexpr std::chrono::milliseconds kPollInterval{50};
// The passes of one frame follow each other faster than a sleeping thread wakes.
constexpr std::chrono::microseconds kSpinTime{100};

struct Cancelled : std::exception {};

struct Job {
  TaskRef task;
  size_t tasks;
  size_t free_seats;
  std::atomic<size_t> next{0};
  std::atomic<size_t> helpers{0};
  std::atomic<bool> failed{false};
  std::exception_ptr error{};

  template <class Action>
  void attempt(const Action& action) {
    try {
      action();
    } catch (...) {
      if (!failed.exchange(true)) error = std::current_exception();
    }
  }
};

thread_local const Job* current_job = nullptr;
thread_local void (*current_poll)() = nullptr;
thread_local Clock::duration last_poll;  // since the clock's epoch

void work_on(Job& job) {
  current_job = &job;
  job.attempt([&] {
    for (size_t index = job.next++; index < job.tasks && !job.failed; index = job.next++) {
      job.task.call(job.task.callable, index);
    }
  });
  current_job = nullptr;
}

template <class Condition>
bool spin_until(const Condition& condition) {
  const auto deadline = Clock::now() + kSpinTime;
  while (!condition()) {
    if (Clock::now() > deadline) return false;
    std::this_thread::yield();
  }
  return true;
}

class Pool {
 public:
  bool try_run(Job& job) {
    if (taken_.exchange(true)) return false;
    {
      const std::lock_guard lock(mutex_);
      hire(job.free_seats);
      job_ = &job;
      ++generation_;
    }
    job_posted_.notify_all();
    work_on(job);
    wait_for_helpers(job);
    taken_ = false;
    return true;
  }

 private:
  void hire(size_t wanted) {
    try {
      for (; workers_ < wanted; ++workers_) std::thread([this] { serve(); }).detach();
    } catch (const std::system_error&) {
      return;  // The threads we have, if only the caller, do the whole job.
    }
  }

  void wait_for_helpers(Job& job) {
    std::unique_lock lock(mutex_);
    job_ = nullptr;
    lock.unlock();
    const auto finished = [&] { return job.helpers == 0; };
    while (!spin_until(finished)) {
      job.attempt(check_interrupt);
      lock.lock();
      helper_left_.wait_for(lock, kPollInterval, finished);
      lock.unlock();
    }
  }

  [[noreturn]] void serve() {
    for (size_t seen = 0;;) {
      const auto posted = [&] { return generation_ != seen; };
      spin_until(posted);
      std::unique_lock lock(mutex_);
      job_posted_.wait(lock, posted);
      seen = generation_;
      if (job_ == nullptr || job_->free_seats == 0) continue;
      Job& job = *job_;
      --job.free_seats;
      ++job.helpers;
      lock.unlock();
      work_on(job);
      lock.lock();
      --job.helpers;
      helper_left_.notify_one();
    }
  }

  std::atomic<bool> taken_{false};
  std::atomic<size_t> generation_{0};
  std::mutex mutex_;
  std::condition_variable job_posted_;
  std::condition_variable helper_left_;
  Job* job_ = nullptr;
  size_t workers_ = 0;
};

// Never destroyed: its workers outlive main. A forked child has none of them and starts afresh.
Pool& pool() {
  static Pool* instance = [] {
    pthread_atfork(nullptr, nullptr, [] { instance = new Pool; });
    return new Pool;
  }();
  return *instance;
}

}  // namespace

void run_on_pool(size_t tasks, size_t threads, TaskRef task) {
  if (tasks > 1 && threads > 1) {
    Job job{task, tasks, std::min(tasks, threads) - 1};
    if (pool().try_run(job)) {
      if (job.error) std::rethrow_exception(job.error);
      return;
    }
  }
  for (size_t index = 0; index < tasks; ++index) task.call(task.callable, index);
}

void check_interrupt() {
  if (current_job != nullptr && current_job->failed) throw Cancelled();
  if (current_poll == nullptr || Clock::now().time_since_epoch() - last_poll < kPollInterval)
    return;
  last_poll = Clock::now().time_since_epoch();
  current_poll();
}

InterruptScope::InterruptScope(void (*poll)()) : outer_poll_(current_poll) {
  current_poll = poll;
  last_poll = Clock::now().time_since_epoch();
}

InterruptScope::~InterruptScope() { current_poll = outer_poll_; }

}  // namespace diffphase
