// The process's one thread pool, and the way long loops are interrupted.
#pragma once

#include <cstddef>

namespace diffphase {

// A borrowed callable; unlike std::function it never allocates.
struct TaskRef {
  const void* callable;
  void (*call)(const void* callable, std::size_t task);
};

void run_on_pool(std::size_t tasks, std::size_t threads, TaskRef task);

// Runs task(0) ... task(tasks - 1) on up to `threads` threads, the caller included, and rethrows
// the first exception. While the pool is taken, as in a nested call, the caller works alone.
template <class Task>
void run_tasks(std::size_t tasks, std::size_t threads, const Task& task) {
  run_on_pool(tasks, threads, {&task, [](const void* callable, std::size_t index) {
                                 (*static_cast<const Task*>(callable))(index);
                               }});
}

// Solvers call this once an iteration. It throws when their work is no longer wanted.
void check_interrupt();

// While it lives, check_interrupt() on this thread calls `poll` about twenty times a second.
class InterruptScope {
 public:
  explicit InterruptScope(void (*poll)());
  InterruptScope(const InterruptScope&) = delete;
  InterruptScope& operator=(const InterruptScope&) = delete;
  ~InterruptScope();

 private:
  void (*outer_poll_)();
};

}  // namespace diffphase
