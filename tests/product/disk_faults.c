// Preloaded into the binary, this makes the disk fail from the FAULT_AT-th call that changes it.
// FAULT is the errno to give, or 0 to kill the process. The write that fails first is half done.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdarg.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#define REAL(name) ((__typeof__(&name))dlsym(RTLD_NEXT, #name))

static long calls;

static int is_next(void) { return calls + 1 == atol(getenv("FAULT_AT")); }

static int fails(void) {
    if (++calls < atol(getenv("FAULT_AT"))) return 0;
    int fault = atoi(getenv("FAULT"));
    if (fault == 0) raise(SIGKILL);
    errno = fault;
    return 1;
}

// A full disk can still remove and rename.
static int fails_to_tidy(void) { return atoi(getenv("FAULT")) != ENOSPC && fails(); }

ssize_t write(int file, const void *bytes, size_t count) {
    struct stat status;
    if (fstat(file, &status) != 0 || !S_ISREG(status.st_mode)) return REAL(write)(file, bytes, count);
    if (is_next()) REAL(write)(file, bytes, count / 2);
    return fails() ? -1 : REAL(write)(file, bytes, count);
}

int open64(const char *path, int flags, ...) {
    va_list rest;
    va_start(rest, flags);
    int mode = va_arg(rest, int);
    va_end(rest);
    return (flags & O_CREAT) && fails() ? -1 : REAL(open64)(path, flags, mode);
}

int mkdir(const char *path, mode_t mode) { return fails() ? -1 : REAL(mkdir)(path, mode); }
int fsync(int file) { return fails() ? -1 : 0; }
int fdatasync(int file) { return fails() ? -1 : 0; }
int rename(const char *from, const char *to) { return fails_to_tidy() ? -1 : REAL(rename)(from, to); }
int unlinkat(int folder, const char *path, int flags) {
    return fails_to_tidy() ? -1 : REAL(unlinkat)(folder, path, flags);
}
