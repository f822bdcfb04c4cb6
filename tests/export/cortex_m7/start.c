// Start-up for the Cortex-M7 of QEMU's mps2-an500 board. Input and output go by semihosting.

extern void _start(void);

static void reset(void) {
    *(volatile unsigned *)0xE000ED88 |= 0xFu << 20; // switches the floating-point unit on
    __asm__ volatile("dsb\n\tisb");
    _start();
}

__attribute__((section(".vectors"), used)) static void (*const vectors[])(void) = {
    (void (*)(void))0x20400000, // the first stack
    reset,
};
