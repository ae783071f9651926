/* The little of the kernel's interface that switch.c needs, so that it builds with no headers. */

typedef unsigned char u8;
typedef unsigned short u16;
typedef unsigned int u32;
typedef unsigned long long u64;
typedef long long s64;

#define SECTION(name) __attribute__((section(name), used))
#define INLINE static inline __attribute__((always_inline))
#define UNROLLED _Pragma("unroll")
#define net16(x) __builtin_bswap16(x)
#define net32(x) __builtin_bswap32(x)

/* struct __sk_buff */
struct skb {
	u32 len, pkt_type, mark, queue_mapping, protocol, vlan_present;
	u32 unused1[4];
	u32 ifindex;
	u32 unused2[30];
	u32 gso_segs;
	u32 unused3[2];
	u32 gso_size;
};

struct ip {
	u8 version_and_size, tos;
	u16 length, id, fragment;
	u8 ttl, protocol;
	u16 checksum;
	u32 source, destination;
};

/* As loader.py reads it. */
struct map {
	u32 type, key_size, value_size, entries, flags;
};
#define MAP(name, type, key, value, entries) \
	struct map name SECTION("maps") = {type, sizeof(key), sizeof(value), entries, \
					   type == ARRAY ? 0 : NO_PREALLOCATION}

enum { HASH = 1, ARRAY = 2, LONGEST_MATCH = 11 };
enum { NO_PREALLOCATION = 1, IF_ABSENT = 1, RECOMPUTE_CHECKSUM = 1 };
enum { ROOM_AFTER_MAC = 1, KEEP_SEGMENT_SIZE = 1 };
enum { NEXT_FILTER = -1, DISCARD = 2 };
enum { FOR_THIS_HOST = 0, TCP = 6, UDP = 17 };
enum { ETHERNET_SIZE = 14, UDP_SIZE = 8, IPV4 = 0x0800, VLAN = 0x8100, MPLS = 0x8847 };

static void *(*const lookup)(void *map, const void *key) = (void *)1;
static long (*const update)(void *map, const void *key, const void *value, u64 flags) = (void *)2;
static long (*const store)(struct skb *, u32 at, const void *, u32 size, u64 flags) = (void *)9;
static long (*const vlan_push)(struct skb *, u16 protocol, u16 tag) = (void *)18;
static long (*const vlan_pop)(struct skb *) = (void *)19;
static long (*const redirect)(u32 ifindex, u64 flags) = (void *)23;
static long (*const load)(const struct skb *, u32 at, void *, u32 size) = (void *)26;
static long (*const change_head)(struct skb *, u32 size, u64 flags) = (void *)43;
static long (*const adjust_room)(struct skb *, int change, u32 where, u64 flags) = (void *)50;
