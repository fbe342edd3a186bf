INLINE void face_at(const Call *c, const Site *s, void *unused) {
    if (DIM == 3 && c->axis) face_task(c, s, ROWS);
    else face_task(c, s, 0);
}
KERNEL(face_step) {
    const Call copy = for_plane(c, sheet.plane);
    visit(&copy, sheet, face_at, 0);
}
