#include "threads.h"

#include <pthread.h>

#include <atomic>
#include <condition_variable>
#include <exception>
#include <mutex>
#include <system_error>
#include <thread>
#include <vector>

#include "processor.h"

namespace jdspg {
namespace {

// A thread with nothing to do looks this often before it sleeps: tens of microseconds.
constexpr int patience = 2000;

int (*get_blas_threads)() = nullptr;
void (*set_blas_threads)(int) = nullptr;

struct Job {
  const std::function<void(Index)>& task;
  Index count;
  const Job* parent;
  Index started = 0, running = 0;
  std::exception_ptr error = nullptr;

  bool descends_from(const Job* other) const {
    return this == other || (parent && parent->descends_from(other));
  }
};

thread_local const Job* current_job = nullptr;

struct Pool {
  using Lock = std::unique_lock<std::mutex>;

  std::mutex mutex;
  std::condition_variable for_helpers, for_owners;
  std::atomic<unsigned> changes = 0;
  std::vector<Job*> jobs;
  int borrowers = 0, threads = 1, helpers = 0, busy_helpers = 0;

  // Runs one task of the oldest job that has any, at or below `root` if that is given.
  bool work(Lock& lock, const Job* root) {
    const auto found = std::ranges::find_if(jobs, [&](const Job* job) {
      return job->started < job->count && (!root || job->descends_from(root));
    });
    if (found == jobs.end()) return false;
    Job& job = **found;
    const Index index = job.started++;
    ++job.running;
    lock.unlock();
    std::exception_ptr error;
    const Job* outer = current_job;
    current_job = &job;
    try {
      job.task(index);
    } catch (...) {
      error = std::current_exception();
    }
    current_job = outer;
    lock.lock();
    if (error && !job.error) job.error = error;
    if (error) job.started = job.count;
    if (--job.running == 0 && job.started == job.count) {
      ++changes;
      for_owners.notify_all();
    }
    return true;
  }

  void await_change(Lock& lock, std::condition_variable& signal) {
    const unsigned seen = changes;
    lock.unlock();
    for (int look = 0; look < patience && changes == seen; ++look) relax();
    lock.lock();
    if (changes == seen) signal.wait(lock);
  }

  [[noreturn]] void help() {
    const Subnormals flushed(true);
    for (Lock lock(mutex);;) {
      const bool worked = ++busy_helpers < threads && work(lock, nullptr);
      --busy_helpers;
      if (!worked) await_change(lock, for_helpers);
    }
  }

  void call_helpers(Index wanted) {
    wanted = std::min<Index>(wanted, threads - 1);
    try {
      for (; helpers < wanted; ++helpers) std::thread(&Pool::help, this).detach();
    } catch (const std::system_error&) {
      // With no more threads to be had, the ones that exist do the work.
    }
    ++changes;
    for (Index k = 0; k < wanted; ++k) for_helpers.notify_one();
    for_owners.notify_all();
  }
};

// Never destroyed, as its threads outlive `main`. A forked child has none of them, and starts anew.
Pool* pool = [] {
  pthread_atfork(nullptr, nullptr, [] { pool = new Pool; });
  return new Pool;
}();

}  // namespace

void set_thread_controls(int (*get)(), void (*set)(int)) {
  get_blas_threads = get;
  set_blas_threads = set;
}

BorrowedThreads::BorrowedThreads() {
  const Pool::Lock lock(pool->mutex);
  if (pool->borrowers++) return;
  static const int cores = static_cast<int>(std::thread::hardware_concurrency());
  pool->threads = get_blas_threads ? get_blas_threads() : cores;
  if (set_blas_threads && pool->threads > 1) set_blas_threads(1);
}

BorrowedThreads::~BorrowedThreads() {
  const Pool::Lock lock(pool->mutex);
  if (--pool->borrowers == 0 && set_blas_threads && pool->threads > 1)
    set_blas_threads(pool->threads);
}

void share(Index count, const std::function<void(Index)>& task) {
  Job job{task, count, current_job};
  Pool::Lock lock(pool->mutex);
  pool->jobs.push_back(&job);
  pool->call_helpers(count - 1);
  while (job.started < job.count || job.running)
    if (!pool->work(lock, &job)) pool->await_change(lock, pool->for_owners);
  std::erase(pool->jobs, &job);
  if (job.error) std::rethrow_exception(job.error);
}

}  // namespace jdspg
