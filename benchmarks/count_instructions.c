/* A plugin for qemu-user. Each time the program gets from the address `begin` to the address `end`,
 * it writes the number of instructions between them as a line of counts.txt. */
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

/* Debian ships no header for the plugins' interface. */
int qemu_plugin_version = 1;
void qemu_plugin_register_vcpu_tb_trans_cb(uint64_t, void (*)(uint64_t, void *));
void qemu_plugin_register_vcpu_tb_exec_cb(void *, void (*)(unsigned, void *), int, void *);
size_t qemu_plugin_tb_n_insns(const void *);
uint64_t qemu_plugin_tb_vaddr(const void *);

typedef struct {
    uint64_t address, instructions;
} Block;

static uint64_t begin, end, total;
static FILE *counts;

static void on_run(unsigned cpu, void *data) {
    const Block *block = data;
    if (block->address == begin) total = 0;
    if (block->address == end) fprintf(counts, "%lu\n", (unsigned long)total), fflush(counts);
    total += block->instructions;
}

static void on_translation(uint64_t id, void *translated) {
    Block *block = malloc(sizeof *block);
    *block = (Block){qemu_plugin_tb_vaddr(translated), qemu_plugin_tb_n_insns(translated)};
    qemu_plugin_register_vcpu_tb_exec_cb(translated, on_run, 0, block);
}

int qemu_plugin_install(uint64_t id, const void *info, int count, char **arguments) {
    begin = strtoull(strchr(arguments[0], '=') + 1, NULL, 0);
    end = strtoull(strchr(arguments[1], '=') + 1, NULL, 0);
    counts = fopen("counts.txt", "w");
    qemu_plugin_register_vcpu_tb_trans_cb(id, on_translation);
    return !counts;
}
