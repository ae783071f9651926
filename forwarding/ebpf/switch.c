/* Push, swap and pop for the usual packet.
 *
 * Everything is decided before a byte is changed. Whatever is unusual (no entry, no neighbour,
 * TTL running out, too big, IP options) is left as it came, for the kernel and the forwarder.
 * So the rules for errors live there alone, and a missing entry here only costs speed.
 * maps.py has the same layouts.
 */
#include "bpf.h"

#define MOST_LEGS 16
#define MOST_LABELS 4 /* on a leg, and on an arriving frame */
#define LARGEST_SUPER_PACKET 65400 /* with more labels, still under a device's limit */
#define UNUSUAL NEXT_FILTER

/* An action is negative for a lookup in table ~action, or a next hop and a label, or zero. */
#define LABEL_BITS 21
#define NO_LABEL (1 << 20)
#define GLOBAL 0
#define DONT_FRAGMENT 0x4000

/* A label stack entry, in host order. */
#define LABEL(entry) ((entry) >> 12)
#define CLASS_AND_TTL 0xEFF
#define BOTTOM 0x100
#define TTL(entry) ((entry) & 0xFF)
#define WITH_TTL(entry, other) (((entry) & ~0xFF) | TTL(other))
#define EXPLICIT_NULL 0

/* Which super-packets may leave by a port with labels. cutting.py says why. */
enum { NONE, COUNTED, CUT, WHOLE };
#define SMALLEST_CUT 1024 /* by its size alone */

struct port {
	u32 table, mtu;
	u8 mac[6];
	u8 mpls;
	u8 super_packets;
};
struct leg {
	u32 ifindex, gateway, depth, labels[MOST_LABELS];
};
struct next_hop {
	u32 count, seed;
	struct leg legs[MOST_LEGS];
};
struct route_key {
	u32 length, table, address;
};
struct neighbour_key {
	u32 ifindex, address;
};
struct neighbour {
	u8 mac[6];
	u16 used;
};
struct traffic {
	u64 packets, octets;
};

struct rules {
	u32 hide_core, largest_initial;
};

MAP(rules, ARRAY, u32, struct rules, 1);
MAP(ports, HASH, u32, struct port, 1 << 14);
MAP(routes, LONGEST_MATCH, struct route_key, s64, 1 << 23);
MAP(labels, ARRAY, u32, s64, 1 << 20);
MAP(next_hops, HASH, u32, struct next_hop, 1 << 16);
MAP(neighbours, HASH, struct neighbour_key, struct neighbour, 1 << 16);
MAP(traffic, HASH, u32, struct traffic, 1 << 18);
MAP(failures, ARRAY, u32, u64, 1);

struct packet {
	u32 link_size; /* of the Ethernet header: none from the TUN device */
	u32 depth, popped, stack[MOST_LABELS]; /* the labels that it came with */
	u32 model; /* class and TTL, for what is pushed or exposed */
	u32 is_ip, routed;
	u32 mtu; /* of the customer's link that it came by */
	struct ip ip;
};

INLINE struct rules read_rules(void)
{
	u32 only = 0;
	struct rules *found = lookup(&rules, &only);

	return found ? *found : (struct rules){};
}

INLINE u32 ip_offset(const struct packet *p)
{
	return p->link_size + 4 * p->depth;
}

INLINE u16 fold(u32 sum)
{
	sum = (sum & 0xFFFF) + (sum >> 16);
	return sum + (sum >> 16);
}

INLINE void read_ip(struct skb *skb, struct packet *p)
{
	p->is_ip = !load(skb, ip_offset(p), &p->ip, sizeof p->ip) && p->ip.version_and_size == 0x45;
}

INLINE void set_ttl(struct ip *ip, u8 ttl)
{
	/* RFC 1624. The TTL is the low half of its word here. */
	ip->checksum = ~fold((u16)~ip->checksum + (u16)~ip->ttl + ttl);
	ip->ttl = ttl;
}

/* Addresses and ports. Fragments have only their addresses, so that they keep together.
 * forwarder/balance.py must give the same answer.
 */
INLINE u32 flow(struct skb *skb, const struct packet *p, u32 seed)
{
	u32 ports = 0;

	if (!p->is_ip)
		return 0;
	if ((p->ip.protocol == TCP || p->ip.protocol == UDP) && !(p->ip.fragment & net16(0x3FFF)))
		load(skb, ip_offset(p) + sizeof p->ip, &ports, sizeof ports);
	u64 hash = ((u64)p->ip.source << 32 | (p->ip.destination ^ seed)) * 0x9E3779B97F4A7C15;
	hash = (hash ^ hash >> 32 ^ ports) * 0xD6E8FEB86659FD93;
	return ((hash ^ hash >> 32) * 0xD6E8FEB86659FD93) >> 40;
}

/* Whether the kernel will cut this super-packet up before the port's device sees it. */
INLINE int is_cut(struct skb *skb, const struct packet *p, const struct port *port)
{
	if (port->super_packets != COUNTED && port->super_packets != CUT)
		return 0;
	/* Taking labels off makes it forget the count. */
	return (skb->gso_segs > 1 && !p->depth) ||
	       (port->super_packets == CUT && skb->len - ip_offset(p) >= SMALLEST_CUT);
}

/* Whether the packet, or each of its segments, has room under so many labels. */
INLINE int fits(struct skb *skb, const struct packet *p, const struct port *port, u32 depth)
{
	u8 tcp_size;

	if (!skb->gso_size)
		return skb->len - ip_offset(p) + 4 * depth <= port->mtu;
	if (!p->is_ip || skb->len > LARGEST_SUPER_PACKET)
		return 0;
	int cut = !depth || is_cut(skb, p, port);

	/* It may be a tunnel's, whose segments repeat more headers. Those fitted the last link. */
	if (p->ip.protocol == UDP)
		return cut && sizeof p->ip + UDP_SIZE + skb->gso_size <= p->mtu &&
		       4 * depth + p->mtu <= port->mtu;
	if (p->ip.protocol != TCP || (!cut && port->super_packets != WHOLE) ||
	    load(skb, ip_offset(p) + sizeof p->ip + 12, &tcp_size, 1))
		return 0;
	return 4 * depth + sizeof p->ip + (tcp_size >> 4) * 4 + skb->gso_size <= port->mtu;
}

/* Leave room for an Ethernet header and `depth` labels, and nothing else, before the payload.
 *
 * The kernel resizes and segments only what it takes for IP. So all labels come off, and the new
 * ones go on as part of the link header. Popping a VLAN tag is the one way to make the kernel
 * read the ethertype again, and the first tag that is pushed does not enter the frame.
 */
INLINE long make_room(struct skb *skb, const struct packet *p, u32 depth)
{
	u16 ethertype = net16(IPV4);

	if (p->depth &&
	    (store(skb, 12, &ethertype, sizeof ethertype, 0) ||
	     vlan_push(skb, net16(VLAN), 0) || vlan_push(skb, net16(VLAN), 0) ||
	     vlan_pop(skb) || vlan_pop(skb) ||
	     adjust_room(skb, -4 * (int)p->depth, ROOM_AFTER_MAC, KEEP_SEGMENT_SIZE)))
		return -1;
	u32 more = ETHERNET_SIZE - p->link_size + 4 * depth;
	return more ? change_head(skb, more, 0) : 0;
}

INLINE long put_entry(struct skb *skb, u32 *position, u32 depth, u32 entry, u64 flags)
{
	u32 at = ETHERNET_SIZE + 4 * *position;

	entry = net32(++*position == depth ? entry | BOTTOM : entry);
	return store(skb, at, &entry, sizeof entry, flags);
}

INLINE long put_labels(struct skb *skb, const struct packet *p, const struct leg *leg, u32 label,
		       u32 depth)
{
	int in_place = depth == p->depth && depth && !skb->gso_size;
	u64 flags = in_place ? RECOMPUTE_CHECKSUM : 0;
	u32 position = 0;
	long error = in_place ? 0 : make_room(skb, p, depth);

	UNROLLED for (u32 i = 0; i < MOST_LABELS; i++)
		if (i < leg->depth)
			error |= put_entry(skb, &position, depth, leg->labels[i] << 12 | p->model, flags);
	if (label != NO_LABEL)
		error |= put_entry(skb, &position, depth, label << 12 | p->model, flags);
	UNROLLED for (u32 i = 1; i < MOST_LABELS; i++)
		if (!in_place && i >= p->popped && i < p->depth)
			error |= put_entry(skb, &position, depth,
					   position ? p->stack[i] : WITH_TTL(p->stack[i], p->model), 0);
	return error;
}

INLINE int failed(void)
{
	u32 only = 0;
	u64 *count = lookup(&failures, &only);

	if (count)
		__sync_fetch_and_add(count, 1);
	return DISCARD;
}

INLINE int forward(struct skb *skb, struct packet *p, s64 action)
{
	u32 number = action >> LABEL_BITS, label = action & ((1 << LABEL_BITS) - 1);
	struct next_hop *next_hop = action > 0 ? lookup(&next_hops, &number) : 0;

	if (!next_hop || !next_hop->count)
		return UNUSUAL;
	if (next_hop->count > 1 && !p->is_ip && p->ip.version_and_size >> 4 == 4)
		return UNUSUAL; /* its ports are behind options */
	u32 choice = next_hop->count > 1 ? flow(skb, p, next_hop->seed) % next_hop->count : 0;
	const struct leg *leg = &next_hop->legs[choice % MOST_LEGS];
	u32 kept = p->depth - p->popped, depth = leg->depth + (label != NO_LABEL) + kept;
	if ((!depth || !leg->gateway) && (kept || !p->is_ip))
		return UNUSUAL;

	struct neighbour_key key = {leg->ifindex, leg->gateway ?: p->ip.destination};
	struct neighbour *neighbour = lookup(&neighbours, &key);
	struct port *port = lookup(&ports, &key.ifindex);
	if (!neighbour || !port || (depth && !port->mpls) || !fits(skb, p, port, depth))
		return UNUSUAL;
	if (!neighbour->used)
		neighbour->used = 1;

	u16 ethernet[7];
	__builtin_memcpy(ethernet, __builtin_assume_aligned(neighbour->mac, 2), 6);
	__builtin_memcpy(ethernet + 3, __builtin_assume_aligned(port->mac, 2), 6);
	ethernet[6] = net16(depth ? MPLS : IPV4);
	if (!depth && !p->routed) {
		u8 ttl = read_rules().hide_core ? p->ip.ttl - 1 : TTL(p->model);

		if (!ttl || ttl == 255)
			return UNUSUAL;
		set_ttl(&p->ip, ttl);
	}
	if ((!kept && p->is_ip && store(skb, ip_offset(p) + 8, &p->ip.ttl, 4, 0)) ||
	    put_labels(skb, p, leg, label, depth) || store(skb, 0, ethernet, ETHERNET_SIZE, 0))
		return failed();
	return redirect(key.ifindex, 0);
}

/* The longest match. Labels then take the packet's precedence and TTL. */
INLINE s64 match(struct packet *p, u32 table)
{
	struct route_key key = {64, table, p->ip.destination};
	s64 *action = lookup(&routes, &key);

	struct rules rule = read_rules();

	if (rule.largest_initial && net16(p->ip.length) > rule.largest_initial &&
	    !(p->ip.fragment & net16(DONT_FRAGMENT)))
		return 0;
	p->routed = 1;
	p->model = (p->ip.tos >> 5) << 9 | (rule.hide_core ? 255 : p->ip.ttl);
	return action ? *action : 0;
}

INLINE int is_host(u32 address)
{
	u8 first = address;

	return first && first != 127 && first < 224;
}

/* What the VRF's kernel would do with a packet in transit, if that is simply to forward it. */
INLINE s64 route(struct skb *skb, struct packet *p, u32 table)
{
	u32 sum = 0, size = skb->len - ip_offset(p), length = net16(p->ip.length);
	u16 words[10];

	__builtin_memcpy(words, &p->ip, sizeof words);
	UNROLLED for (u32 i = 0; i < 10; i++)
		sum += words[i];
	int padded = size <= 46 && length >= sizeof p->ip && length < size;
	if (!p->is_ip || fold(sum) != 0xFFFF || (length != size && !padded) || p->ip.ttl <= 1 ||
	    !is_host(p->ip.source) || !is_host(p->ip.destination))
		return 0;
	set_ttl(&p->ip, p->ip.ttl - 1);
	return match(p, table);
}

INLINE int is_ours(struct skb *skb, u16 ethertype)
{
	return skb->protocol == net16(ethertype) && skb->pkt_type == FOR_THIS_HOST &&
	       !skb->vlan_present;
}

INLINE void count(u32 label, u32 octets)
{
	struct traffic *counters = lookup(&traffic, &label), first = {1, octets};

	if (counters) {
		__sync_fetch_and_add(&counters->packets, 1);
		__sync_fetch_and_add(&counters->octets, octets);
	} else {
		update(&traffic, &label, &first, IF_ABSENT);
	}
}

/* Arriving on a link in a VRF. */
SECTION("tc/from_customer") int from_customer(struct skb *skb)
{
	struct packet p = {.link_size = ETHERNET_SIZE};
	u32 ifindex = skb->ifindex;
	struct port *port = lookup(&ports, &ifindex);

	if (!port || port->table == GLOBAL || !is_ours(skb, IPV4))
		return UNUSUAL;
	p.mtu = port->mtu;
	read_ip(skb, &p);
	return forward(skb, &p, route(skb, &p, port->table));
}

/* Leaving by the global table's TUN device: the kernel has routed it, and it needs labels. */
SECTION("tc/from_kernel") int from_kernel(struct skb *skb)
{
	struct packet p = {};

	read_ip(skb, &p);
	return p.is_ip ? forward(skb, &p, match(&p, GLOBAL)) : UNUSUAL;
}

/* Arriving on a link that has MPLS. */
SECTION("tc/from_core") int from_core(struct skb *skb)
{
	struct packet p = {.link_size = ETHERNET_SIZE, .popped = 1};
	u32 top, octets = skb->len - ETHERNET_SIZE, ifindex = skb->ifindex;

	if (!is_ours(skb, MPLS) || !lookup(&ports, &ifindex))
		return UNUSUAL;
	UNROLLED for (u32 i = 0; i < MOST_LABELS; i++) {
		if (load(skb, ETHERNET_SIZE + 4 * i, &top, sizeof top))
			return UNUSUAL;
		p.stack[i] = net32(top);
		if (p.stack[i] & BOTTOM) {
			p.depth = i + 1;
			break;
		}
	}
	top = p.stack[0];
	if (LABEL(top) == EXPLICIT_NULL && p.depth > 1 && TTL(top) > 1) {
		top = WITH_TTL(p.stack[1], top);
		p.popped = 2;
		octets -= 4;
	}
	u32 label = LABEL(top);
	s64 *entry = lookup(&labels, &label);
	if (!p.depth || !entry || TTL(top) <= 1 || skb->len < ip_offset(&p) + sizeof p.ip)
		return UNUSUAL;
	read_ip(skb, &p);
	p.model = (top & CLASS_AND_TTL) - 1;

	s64 action = *entry;
	if (action < 0 && ~action != GLOBAL && p.popped == p.depth) {
		if (!read_rules().hide_core)
			set_ttl(&p.ip, TTL(top)); /* routing takes the one hop off */
		action = route(skb, &p, ~action);
	}
	int verdict = forward(skb, &p, action);
	if (verdict != UNUSUAL)
		count(label, octets);
	return verdict;
}

/* For the `kernel` plane. Linux switches labels itself, but neither counts them nor passes the
 * TTL of one that it pops to the next. And after a label that stands for a lookup in the global
 * table, it would take the next for its own. Both kinds are marked in `labels`.
 */
#define ONLY_IP 2
SECTION("tc/assist_kernel") int assist_kernel(struct skb *skb)
{
	u32 top;

	if (!is_ours(skb, MPLS) || load(skb, ETHERNET_SIZE, &top, sizeof top))
		return NEXT_FILTER;
	top = net32(top);
	u32 label = LABEL(top);
	s64 *popped = lookup(&labels, &label);
	u8 ttl = TTL(top) - (label != EXPLICIT_NULL);

	count(label, skb->len - ETHERNET_SIZE);
	if (!(top & BOTTOM) && popped && *popped == ONLY_IP)
		return DISCARD;
	if (!(top & BOTTOM) && TTL(top) > 1 && (label == EXPLICIT_NULL || (popped && *popped)))
		store(skb, ETHERNET_SIZE + 7, &ttl, sizeof ttl, RECOMPUTE_CHECKSUM);
	return NEXT_FILTER;
}
