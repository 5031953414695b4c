/* Lets a SQLite trigger sleep, which SQL alone cannot do. SQLite calls this function of the C
 * library once for each `datetime(..., 'localtime')`. The benchmark preloads it into the server. */

#include <time.h>
#include <unistd.h>

struct tm *localtime_r(const time_t *time, struct tm *result) {
    usleep(PAUSE_MICROSECONDS);
    return gmtime_r(time, result);
}
