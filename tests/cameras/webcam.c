// A USB webcam behind Video4Linux's requests, for LD_PRELOAD: whatever file is asked one of them plays it.
// WEBCAM names a folder. Its `frame.jpg` is the picture in MJPEG, and while it holds `unplugged` the camera is.
#define _GNU_SOURCE
#include <errno.h>
#include <linux/videodev2.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

enum { YUYV = V4L2_PIX_FMT_YUYV, MJPG = V4L2_PIX_FMT_MJPEG, BUFFERS = 4, BYTES = 1 << 19 };
static const struct mode { unsigned format, width, height, rates[3]; } modes[] = {
    {YUYV, 320, 240, {30, 15}}, {YUYV, 640, 360, {5}}, {MJPG, 320, 240, {30}}, {MJPG, 640, 360, {60, 30}}};
static const struct mode *mode = &modes[1];
static unsigned rate = 5, taken, queued[BUFFERS];
static int streaming = -1;
static char buffers[BUFFERS][BYTES] __attribute__((aligned(65536)));

static FILE *file(const char *name) {
    char path[4096];
    snprintf(path, sizeof path, "%s/%s", getenv("WEBCAM"), name);
    return fopen(path, "rb");
}

static const struct mode *find(unsigned format, unsigned width, unsigned height) {
    for (int n = 0; n < 4; n++)
        if (modes[n].format == format && modes[n].width == width && modes[n].height == height) return &modes[n];
    return NULL;
}

static int dequeue(struct v4l2_buffer *buffer) {
    struct timespec now;
    usleep(1000000 / rate);
    for (int n = 0; n < BUFFERS && !queued[taken % BUFFERS]; n++) taken++;
    queued[buffer->index = taken++ % BUFFERS] = 0;
    buffer->bytesused = 2 * mode->width * mode->height;
    if (mode->format == MJPG) {
        FILE *picture = file("frame.jpg");
        buffer->bytesused = fread(buffers[buffer->index], 1, BYTES, picture);
        fclose(picture);
    }
    clock_gettime(CLOCK_MONOTONIC, &now);
    buffer->timestamp = (struct timeval){now.tv_sec, now.tv_nsec / 1000};
    return 0;
}

static int answer(int fd, unsigned request, void *data) {
    struct v4l2_fmtdesc *description = data;
    struct v4l2_frmsizeenum *size = data;
    struct v4l2_frmivalenum *interval = data;
    struct v4l2_pix_format *pixels = &((struct v4l2_format *)data)->fmt.pix;
    struct v4l2_captureparm *timing = &((struct v4l2_streamparm *)data)->parm.capture;
    struct v4l2_buffer *buffer = data;
    const struct mode *found;
    FILE *unplugged = file("unplugged");
    if (unplugged) return fclose(unplugged), ENODEV;
    switch (request) {
    case VIDIOC_QUERYCAP:
        ((struct v4l2_capability *)data)->capabilities = V4L2_CAP_VIDEO_CAPTURE | V4L2_CAP_STREAMING;
        return 0;
    case VIDIOC_ENUM_FMT:
        description->pixelformat = description->index ? MJPG : YUYV;
        return description->index < 2 ? 0 : EINVAL;
    case VIDIOC_ENUM_FRAMESIZES:
        if (size->index > 1) return EINVAL;
        size->type = V4L2_FRMSIZE_TYPE_DISCRETE;
        size->discrete = (struct v4l2_frmsize_discrete){modes[size->index].width, modes[size->index].height};
        return 0;
    case VIDIOC_ENUM_FRAMEINTERVALS:
        found = find(interval->pixel_format, interval->width, interval->height);
        if (!found || interval->index > 1 || !found->rates[interval->index]) return EINVAL;
        interval->type = V4L2_FRMIVAL_TYPE_DISCRETE;
        interval->discrete = (struct v4l2_fract){1, found->rates[interval->index]};
        return 0;
    case VIDIOC_S_FMT:
        if ((found = find(pixels->pixelformat, pixels->width, pixels->height))) mode = found, rate = mode->rates[0];
        // fall through
    case VIDIOC_G_FMT:
        *pixels = (struct v4l2_pix_format){mode->width, mode->height, mode->format, V4L2_FIELD_NONE};
        return 0;
    case VIDIOC_S_PARM:
        for (int n = 0; mode->rates[n]; n++)
            if (mode->rates[n] * timing->timeperframe.numerator == timing->timeperframe.denominator)
                rate = mode->rates[n];
        // fall through
    case VIDIOC_G_PARM:
        timing->capability = V4L2_CAP_TIMEPERFRAME;
        timing->timeperframe = (struct v4l2_fract){1, rate};
        return 0;
    case VIDIOC_REQBUFS:
        ((struct v4l2_requestbuffers *)data)->count = BUFFERS;
        streaming = fd;
        return 0;
    case VIDIOC_QUERYBUF:
        buffer->length = BYTES;
        buffer->m.offset = buffer->index * BYTES;
        return 0;
    case VIDIOC_QBUF:
        queued[buffer->index] = 1;
        return 0;
    case VIDIOC_DQBUF:
        return dequeue(buffer);
    case VIDIOC_STREAMON:
        streaming = -1;
        return 0;
    case VIDIOC_G_INPUT:
    case VIDIOC_ENUMINPUT:
    case VIDIOC_STREAMOFF:
        return 0;
    }
    return ENOTTY;
}

int ioctl(int fd, unsigned long request, void *data) {
    if (_IOC_TYPE(request) != 'V') return syscall(SYS_ioctl, fd, request, data);
    int error = answer(fd, request, data);
    return error ? errno = error, -1 : 0;
}

void *mmap64(void *address, size_t length, int protection, int flags, int fd, off64_t offset) {
    if (fd >= 0 && fd == streaming) return buffers[offset / BYTES];
    return (void *)syscall(SYS_mmap, address, length, protection, flags, fd, offset);
}

int munmap(void *address, size_t length) {
    return (size_t)((char *)address - buffers[0]) < sizeof buffers ? 0 : syscall(SYS_munmap, address, length);
}
