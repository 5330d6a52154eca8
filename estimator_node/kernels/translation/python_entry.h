/* Take a kernel's arguments from Python objects, through Python's stable ABI.

   The functions of that ABI are handed over when the library is loaded. So it is built without
   Python's headers, and one build serves every version of Python. */

#ifdef _WIN32
#define EXPORTED __declspec(dllexport)
#else
#define EXPORTED __attribute__((visibility("default")))
#endif

typedef void *Object;

typedef struct { /* Py_buffer */
    void *data;
    Object owner;
    ptrdiff_t bytes, item_bytes;
    int read_only, axes;
    char *format;
    ptrdiff_t *shape, *strides, *suboffsets;
    void *internal;
} Buffer;

enum { WITH_FORMAT = 0x4, IN_C_ORDER = 0x8 };

typedef struct { /* in the order of _PYTHON_API in libraries.py */
    ptrdiff_t (*tuple_size)(Object);
    Object (*tuple_item)(Object, ptrdiff_t);
    int (*get_buffer)(Object, Buffer *, int);
    void (*release_buffer)(Buffer *);
    double (*as_double)(Object);
    long long (*as_integer)(Object);
    int (*is_true)(Object);
    Object (*make_bool)(long);
    Object (*make_value)(const char *, ...);
    Object (*error)(void);
    void (*clear_error)(void);
    void *(*leave_interpreter)(void);
    void (*enter_interpreter)(void *);
} PythonApi;

static PythonApi python;

EXPORTED void hand_over(const PythonApi *functions) { python = *functions; }

/* Whether the object is an array of this layout. `letters` are the formats allowed, or NULL for
   records, whose size must do since NumPy takes long to write their format. */
static bool take(Object object, Buffer *buffer, int axes, ptrdiff_t item_bytes, const char *letters)
{
    if (python.get_buffer(object, buffer, IN_C_ORDER | (letters ? WITH_FORMAT : 0)) != 0) {
        buffer->owner = NULL;
        return false;
    }
    if (letters && buffer->format[0] != letters[0] && buffer->format[0] != letters[1])
        return false;
    return buffer->axes == axes && buffer->item_bytes == item_bytes;
}
