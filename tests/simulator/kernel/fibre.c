/*
 * swapcontext() makes a system call for each switch, and ASan clears the whole stack's shadow. So a
 * context only starts a fibre, and the compiler's own jumps, which save nothing else, do the rest.
 */
#include "simulator/kernel/fibre.h"

#include <stdlib.h>
#include <sys/mman.h>
#include <ucontext.h>

#include "simulator/kernel/bytes.h"

#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/asan_interface.h>
#else
#define ASAN_UNPOISON_MEMORY_REGION(start, size) ((void)0)
#define __sanitizer_start_switch_fiber(...) ((void)0)  // NOLINT(bugprone-reserved-identifier)
#define __sanitizer_finish_switch_fiber(...) ((void)0) // NOLINT(bugprone-reserved-identifier)
#endif

#define STACK_SIZE ((size_t)1 << 20)
#define GUARD_SIZE ((size_t)1 << 16)
#define UNINSTRUMENTED __attribute__((noinline, no_sanitize_address))

struct fibre {
    void *jump[5];
    const void *stack;
    size_t stack_size;
    void (*run)(void *context); /* It is NULL once it has returned. */
    void *context;
    bool has_started;
    struct fibre *next_spare;
};

static struct fibre outside;
static struct fibre *running = &outside;
static struct fibre *spares;

static void run_functions(void)
{
    __sanitizer_finish_switch_fiber(NULL, &outside.stack, &outside.stack_size);
    for (;;) {
        running->run(running->context);
        running->run = NULL;
        fibre_yield();
    }
}

UNINSTRUMENTED static void jump_to(struct fibre *fibre)
{
    if (fibre->has_started || fibre == &outside)
        __builtin_longjmp(fibre->jump, 1);
    static ucontext_t start;
    getcontext(&start);
    start.uc_stack = (stack_t){.ss_sp = (void *)running->stack, .ss_size = running->stack_size};
    makecontext(&start, run_functions, 0);
    running->has_started = true;
    setcontext(&start);
}

UNINSTRUMENTED static void switch_to(struct fibre *fibre)
{
    struct fibre *self = running;
    __attribute__((unused)) void *fake_stack = NULL;
    running = fibre;
    __sanitizer_start_switch_fiber(&fake_stack, fibre->stack, fibre->stack_size);
    if (__builtin_setjmp(self->jump) == 0)
        jump_to(running);
    __sanitizer_finish_switch_fiber(fake_stack, NULL, NULL);
}

static struct fibre *take_spare_or_new(void)
{
    struct fibre *fibre = spares;
    if (fibre != NULL) {
        spares = fibre->next_spare;
        return fibre;
    }
    char *memory = mmap(NULL, GUARD_SIZE + STACK_SIZE, PROT_READ | PROT_WRITE,
                        MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    if (memory == MAP_FAILED || mprotect(memory, GUARD_SIZE, PROT_NONE) < 0)
        abort();
    fibre = allocate(1, sizeof *fibre);
    *fibre = (struct fibre){.stack = memory + GUARD_SIZE, .stack_size = STACK_SIZE};
    return fibre;
}

struct fibre *fibre_create(void (*run)(void *context), void *context)
{
    struct fibre *fibre = take_spare_or_new();
    fibre->run = run;
    fibre->context = context;
    return fibre;
}

bool fibre_resume(struct fibre *fibre)
{
    switch_to(fibre);
    return fibre->run == NULL;
}

void fibre_yield(void)
{
    switch_to(&outside);
}

/* One whose function has returned waits for the next. Any other starts from an empty stack. */
void fibre_destroy(struct fibre *fibre)
{
    if (fibre->run != NULL) {
        fibre->has_started = false;
        ASAN_UNPOISON_MEMORY_REGION(fibre->stack, fibre->stack_size);
    }
    fibre->next_spare = spares;
    spares = fibre;
}
