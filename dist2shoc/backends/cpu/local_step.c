/* The kernel of a time stepper that treats the kinetic term apart. */

KERNEL(local_step) {
    Call copy = *c;
    copy.local_step.out = in_plane(copy.local_step.out, sheet.plane);
    EACH_PACK(at) local_step_task(&copy, at);
}
