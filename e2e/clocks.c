// Preloaded into a node, this gives it wrong clocks: see clocks.py. For 64-bit Linux.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <fcntl.h>
#include <linux/futex.h>
#include <stdarg.h>
#include <stdint.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

#define SECOND 1000000000LL

static int (*true_clock)(clockid_t, struct timespec *);
static long (*true_syscall)(long, ...);
// In a file that the test changes while the node runs.
static const volatile int64_t *wall_offset_ns;
static double rate = 1;
static int64_t began_ns;

static int64_t to_ns(const struct timespec *time) { return time->tv_sec * SECOND + time->tv_nsec; }
static struct timespec from_ns(int64_t ns) { return (struct timespec){ns / SECOND, ns % SECOND}; }

static int64_t monotonic_ns(void) {
  struct timespec now;
  true_clock(CLOCK_MONOTONIC, &now);
  return to_ns(&now);
}

// Also called on first use, because an allocator may read the clock before constructors run.
__attribute__((constructor)) static void set_up(void) {
  if (true_clock) return;
  true_syscall = dlsym(RTLD_NEXT, "syscall");
  true_clock = dlsym(RTLD_NEXT, "clock_gettime");
  began_ns = monotonic_ns();
  rate = atof(getenv("SKEW_RATE"));
  int file = open(getenv("SKEW_OFFSET_FILE"), O_RDONLY);
  wall_offset_ns = mmap(NULL, sizeof(int64_t), PROT_READ, MAP_SHARED, file, 0);
  if (wall_offset_ns == MAP_FAILED) abort();
  close(file);
}

int clock_gettime(clockid_t clock, struct timespec *time) {
  set_up();
  if (true_clock(clock, time) != 0) return -1;
  if (clock == CLOCK_REALTIME || clock == CLOCK_REALTIME_COARSE) {
    *time = from_ns(to_ns(time) + *wall_offset_ns);
  } else if (clock == CLOCK_MONOTONIC || clock == CLOCK_MONOTONIC_COARSE || clock == CLOCK_BOOTTIME) {
    *time = from_ns(began_ns + (int64_t)((to_ns(time) - began_ns) * rate));
  }
  return 0;
}

// Rust's timed waits give the kernel a deadline on the monotonic clock, which must be turned back into true time.
long syscall(long number, ...) {
  set_up();
  long args[6];
  va_list list;
  va_start(list, number);
  for (int at = 0; at < 6; at++) args[at] = va_arg(list, long);
  va_end(list);
  struct timespec deadline;
  if (number == SYS_futex && ((int)args[1] & ~FUTEX_PRIVATE_FLAG) == FUTEX_WAIT_BITSET && args[3]) {
    const struct timespec *skewed = (const struct timespec *)args[3];
    if (skewed->tv_sec < INT32_MAX) {
      deadline = from_ns(began_ns + (int64_t)((to_ns(skewed) - began_ns) / rate));
      args[3] = (long)&deadline;
    }
  }
  return true_syscall(number, args[0], args[1], args[2], args[3], args[4], args[5]);
}
