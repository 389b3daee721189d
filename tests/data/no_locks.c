/* Preloaded, this makes a process see a file system without locks, such as Lustre can be. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

static int refuses(int descriptor) {
    char link[64], path[4096] = {0};
    snprintf(link, sizeof link, "/proc/self/fd/%d", descriptor);
    if (readlink(link, path, sizeof path - 1) < 0 || !strstr(path, "/lustre/")) return 0;
    errno = ENOSYS;
    return 1;
}

int flock(int descriptor, int operation) {
    int (*real)(int, int) = dlsym(RTLD_NEXT, "flock");
    return refuses(descriptor) ? -1 : real(descriptor, operation);
}

#define WITHOUT_LOCKS(name)                                                              \
    int name(int descriptor, int command, ...) {                                         \
        va_list rest;                                                                    \
        va_start(rest, command);                                                         \
        void *argument = va_arg(rest, void *);                                           \
        va_end(rest);                                                                    \
        int locks = command == F_SETLK || command == F_SETLKW || command == F_OFD_SETLK || \
                    command == F_OFD_SETLKW;                                             \
        int (*real)(int, int, ...) = dlsym(RTLD_NEXT, #name);                            \
        return locks && refuses(descriptor) ? -1 : real(descriptor, command, argument);  \
    }
WITHOUT_LOCKS(fcntl)
WITHOUT_LOCKS(fcntl64)
