#include "threads.h"

#include <pthread.h>
#include <sched.h>
#include <unistd.h>

#include <atomic>
#include <condition_variable>
#include <exception>
#include <limits>
#include <mutex>
#include <system_error>
#include <thread>
#include <utility>
#include <vector>

#include "processor.h"

namespace jdspg {
namespace {

// A thread with nothing to do looks this often before it sleeps: tens of microseconds.
constexpr int patience = 2000;

int cap = std::numeric_limits<int>::max();

int usable_cores() {
  static const int all = static_cast<int>(std::max(1u, std::thread::hardware_concurrency()));
  int cores = std::numeric_limits<int>::max();
#ifdef __linux__
  // XLA's threads keep their cores when the process is pinned later.
  cpu_set_t mask;
  for (pid_t whose : {0, getpid()})
    if (!sched_getaffinity(whose, sizeof mask, &mask)) cores = std::min(cores, CPU_COUNT(&mask));
#endif
  return cores == std::numeric_limits<int>::max() ? all : cores;
}

int allowed(std::optional<int> blas_limit) {
  return std::max(1, std::min({cap, usable_cores(), blas_limit.value_or(cap)}));
}

struct Job {
  const std::function<void(Index)>& task;
  Index count;
  const Job* parent;
  int threads;
  Index started = 0, running = 0;
  std::exception_ptr error = nullptr;

  bool descends_from(const Job* other) const {
    return this == other || (parent && parent->descends_from(other));
  }
};

thread_local const Job* current_job = nullptr;
thread_local const AtWork* current_work = nullptr;

struct Pool {
  using Lock = std::unique_lock<std::mutex>;

  std::mutex mutex;
  std::condition_variable for_helpers, for_owners;
  std::atomic<unsigned> changes = 0;
  std::vector<Job*> jobs;
  int helpers = 0;
  // The threads that have called a kernel, and the helpers that have a task.
  std::atomic<int> busy = 0;

  // Runs one task of the oldest job that has any, at or below `root`; or for a helper, which has
  // none, of the oldest that may use another thread.
  bool work(Lock& lock, const Job* root) {
    const auto found = std::find_if(jobs.begin(), jobs.end(), [&](const Job* job) {
      return job->started < job->count && (root ? job->descends_from(root) : busy < job->threads);
    });
    if (found == jobs.end()) return false;
    Job& job = **found;
    const Index index = job.started++;
    ++job.running;
    busy += !root;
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
    busy -= !root;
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
    const blas::Serial serial(true);
    for (Lock lock(mutex);;)
      if (!work(lock, nullptr)) await_change(lock, for_helpers);
  }

  void call_helpers(Index wanted) {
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

void cap_threads(int most) { cap = most; }

int thread_count() { return current_work ? current_work->threads() : allowed(blas::limit()); }

AtWork::AtWork() : outer_(std::exchange(current_work, this)) {
  if (!outer_) ++pool->busy;
}

AtWork::~AtWork() {
  if (!(current_work = outer_)) --pool->busy;
}

int AtWork::threads() const { return allowed(outer_ ? outer_->blas_limit_ : blas_limit_); }

void share(Index count, const std::function<void(Index)>& task) {
  Job job{task, count, current_job, current_job ? current_job->threads : thread_count()};
  Pool::Lock lock(pool->mutex);
  pool->jobs.push_back(&job);
  pool->call_helpers(std::min<Index>(count, job.threads) - 1);
  while (job.started < job.count || job.running)
    if (!pool->work(lock, &job)) pool->await_change(lock, pool->for_owners);
  std::erase(pool->jobs, &job);
  if (job.error) std::rethrow_exception(job.error);
}

}  // namespace jdspg
